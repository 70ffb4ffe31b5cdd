"""A plan, and how it is printed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qhl.model.experiment import Experiment
from qhl.planning.forecast import Recommendation
from qhl.planning.guarantees import Guarantee
from qhl.planning.options import Option
from qhl.report.text import aligned, cost_lines

_MOST_ROWS = 20
_TIMES_SHOWN = 6


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What `plan` returns. Printed, it is the text of `qhl plan`.

    Attributes:
        cost: Circuits, shots and depth by name; for a device, also times in seconds.
        forecasts: For "smooth", "trajectory" and "projective", as far as they apply, each term's
            expected rms error at equal total shots, or on a device at equal QPU time. Parameters
            and rates follow. It is infinite for what is undetermined.
        recommendation: Its `method`, the best `gamma`, and the `shots` per probe for the target.
        degree, colors: The paper's D, and the colors of its active-neighborhood graph.
        options: On a device, ways to spend the same QPU time, the best first. Each has its `mode`,
            `steps`, `duration`, `gamma`, `shots` and forecast `error`.
        guarantee: The paper's bound, if its estimator applies.
    """

    experiment: Experiment
    target: float
    cost: Mapping[str, float]
    forecasts: Mapping[str, Mapping[str, float]]
    recommendation: Recommendation | None
    degree: int
    colors: int
    guarantee: Guarantee | None
    notes: tuple[str, ...]
    options: tuple[Option, ...] = ()

    def __repr__(self) -> str:
        sections = (
            cost_lines(self.cost),
            _forecast_lines(self),
            _option_lines(self),
            _paper_lines(self),
            self.notes,
        )
        return "\n\n".join("\n".join(lines) for lines in sections if lines)


def _number(value: float) -> str:
    return f"{value:.2g}" if math.isfinite(value) else "∞"


def _forecast_lines(plan: Plan) -> list[str]:
    advice = plan.recommendation
    if advice is None:
        return []
    errors = plan.forecasts[advice.method]
    named = set(errors) - set(plan.experiment.unknown_terms)
    worst = {*sorted(plan.experiment.unknown_terms, key=errors.__getitem__)[-_MOST_ROWS:], *named}
    rows = [("  term", *plan.forecasts)]
    rows += [
        (f"  {term}", *(_number(column[term]) for column in plan.forecasts.values()))
        for term in errors
        if term in worst
    ]
    equal = "QPU time" if plan.experiment.on_device else "shots in all"
    lines = [f"Forecast rms error, at equal {equal}", *aligned(rows, "<>>>")]
    lines += [f"  … and {len(errors) - len(worst)} terms with less"] * (len(errors) > len(worst))
    setting = f"With {advice.method}"
    if plan.experiment.mode == "weak":
        setting += f" and these steps, the best rate is about gamma = {advice.gamma:g}. There"
    if advice.shots is None:
        return [*lines, f"{setting} a term stays undetermined; change the probes or [learn]."]
    need = f"{advice.shots:,} shots per probe bring every term to {plan.target:g}"
    return [*lines, f"{setting}, {need}."]


def _option_lines(plan: Plan) -> list[str]:
    if not plan.options:
        return []
    rows = [("  mode", "steps", "duration", "gamma", "shots", "rms error")]
    rows += [
        (
            f"  {o.mode}",
            str(o.steps),
            f"{o.duration:.4g}",
            f"{o.gamma:g}" * bool(o.gamma),
            f"{o.shots:,}",
            _number(o.error),
        )
        for o in plan.options
    ]
    best = plan.options[0]
    other = next(option for option in plan.options if option.mode != best.mode)
    setting = f"steps = {best.steps}, duration = {best.duration:.4g}"
    advice = f"Weak measurements win here, with {setting} and gamma = {best.gamma:g}"
    if best.mode == "projective":
        advice = f'Projective runs win here: set {setting} and mode = "projective"'
    gain = f"The best {other.mode} run has {other.error / best.error:.2g} times the error."
    return ["The same QPU time, spent otherwise", *aligned(rows, "<>>>>>"), f"{advice}. {gain}"]


def _paper_lines(plan: Plan) -> list[str]:
    bound = plan.guarantee
    if bound is None:
        return []
    lines = [f"The paper's estimator: D = {plan.degree}, colors = {plan.colors}"]
    shown = np.unique(np.rint(np.geomspace(1, len(bound.times), _TIMES_SHOWN)).astype(int)) - 1
    columns = (bound.smallest_singular_value, bound.statistical, bound.least_bias)
    rows: list[tuple[str, ...]] = [
        ("  time", "smallest singular value", "statistical", "deterministic")
    ]
    rows += [(f"  {bound.times[k]:.3g}", *(_number(c[k]) for c in columns)) for k in shown]
    form = "corrected" if bound.corrected else "as printed"
    lines.append(
        f"Bound on ‖Δμ‖₂ ({bound.confidence:.0%}, {form}), if earlier steps met the target"
    )
    return [*lines, *aligned(rows, "<>>>"), bound.verdict()]
