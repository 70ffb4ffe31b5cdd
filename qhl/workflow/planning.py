"""What a run would cost and how precise it would be."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qhl.circuits.costs import published_noise, shots_per_job
from qhl.circuits.experiment import circuit_bodies
from qhl.circuits.steps import with_step_text
from qhl.errors import InputError, check_positive
from qhl.estimate.methods import check_fit_is_possible, choose_method
from qhl.estimate.trajectory import obstacle
from qhl.files.disk import StrPath
from qhl.files.run_directory import split_shots
from qhl.machine import single_threaded_blas
from qhl.model.experiment import Experiment
from qhl.model.graphs import interaction_degree, neighborhood_graph
from qhl.planning.forecast import Recommendation, forecast_errors, recommend
from qhl.planning.guarantees import Guarantee, guarantee
from qhl.planning.probes import choose_probes, with_probes
from qhl.records.calibration import noise_prior
from qhl.report.text import aligned, cost_lines
from qhl.workflow.devices import (
    compile_for,
    device_cautions,
    find_device,
    placement_text,
    run_costs,
)
from qhl.workflow.fitting import as_experiment

_MOST_ROWS = 20
_TIMES_SHOWN = 6
# The forecast follows every record, so the paper's thousands of steps are past it.
_MAX_FORECAST_STEPS = 400


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What `plan` returns. Printed, it is the text of `qhl plan`.

    Attributes:
        cost: Circuits, shots and depth by name; for a device, also times in seconds.
        forecasts: For "smooth", "trajectory" and "projective", as far as they apply, each term's
            expected rms error at equal total shots. It is infinite for an undetermined term.
        recommendation: Its `method`, the best `gamma`, and the `shots` per probe for the target.
        degree, colors: The paper's D, and the colors of its active-neighborhood graph.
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

    def __repr__(self) -> str:
        sections = (cost_lines(self.cost), _forecast_lines(self), _paper_lines(self), self.notes)
        return "\n\n".join("\n".join(lines) for lines in sections if lines)


def plan(
    experiment: Experiment | StrPath,
    *,
    target: float | None = None,
    backend: str | None = None,
    shots: int | None = None,
    seed: int | None = None,
    corrected: bool = True,
    service: Any = None,
) -> Plan:
    """Say what a run would cost and how precise it would be, without running it.

    Forecasts assume that the device applies what is programmed, plus what is planted.

    Args:
        experiment: An Experiment, or the path of its file.
        target: The wanted rms error of every coefficient. By default 0.03/duration.
        backend, shots, seed: These override the experiment's.
        corrected: False gives the paper's bound as printed.
        service: A QiskitRuntimeService, in place of the saved account.
    """
    chosen = as_experiment(experiment, backend=backend, shots=shots, seed=seed)
    duration = chosen.record_times[-1]
    target = float(f"{0.03 / duration:.1g}") if target is None else check_positive(target, "target")
    chosen = with_probes(with_step_text(chosen))
    probes, terms, notes = choose_probes(chosen), chosen.unknown_terms, []
    check_fit_is_possible(chosen, len(probes))
    cost, noise = _cost(chosen, len(probes)), None
    if chosen.on_device:
        compiled = compile_for(chosen, find_device(chosen, service))
        size = shots_per_job(compiled)
        cost |= run_costs(compiled, split_shots(chosen.shots, size))
        noise = noise_prior(published_noise(compiled), None, chosen)
        notes += [placement_text(compiled.wiring.placement), *device_cautions(compiled, cost)]
    methods = ["projective"]
    if chosen.mode == "weak":
        reason = obstacle(chosen, 10**9)
        methods = ["smooth", *["trajectory"] * (reason is None), "projective"]
        notes += [f"No forecast for trajectory, because {reason}."] * (reason is not None)
    forecasts, advice, bound = {}, None, None
    with single_threaded_blas():
        if chosen.step_count > _MAX_FORECAST_STEPS:
            notes.append(f"No forecast, because there are more than {_MAX_FORECAST_STEPS} steps.")
        else:
            for method in methods:
                errors = forecast_errors(chosen, probes, method, noise)
                forecasts[method] = dict(zip(terms, errors.tolist(), strict=True))
            best, _ = choose_method(chosen, max(len(probes) * chosen.shots, 10_000))
            advice = recommend(
                chosen, probes, best if best in methods else methods[0], target, noise
            )
        try:
            bound = guarantee(chosen, target * math.sqrt(len(terms)), corrected=corrected)
        except InputError as error:
            notes.append(
                f"The paper's guarantee does not apply: {str(error).removeprefix('learn: ')}."
            )
    if not chosen.hamiltonian and not chosen.planted:
        notes.append("Nothing is programmed, so the forecasts are for H = 0. A guess would help.")
    colors = {color for _, color in neighborhood_graph(terms).nodes(data="color")}
    degree = interaction_degree(chosen.terms)
    return Plan(chosen, target, cost, forecasts, advice, degree, len(colors), bound, tuple(notes))


def _cost(experiment: Experiment, probes: int) -> dict[str, float]:
    circuits = probes * (experiment.step_count if experiment.mode == "projective" else 1)
    cost: dict[str, float] = {
        "probes": probes,
        "circuits": circuits,
        "shots in all": circuits * experiment.shots,
    }
    if experiment.evolution != "continuous" and experiment.step_count <= _MAX_FORECAST_STEPS:
        *_, longest = circuit_bodies(experiment)
        cost |= {"physical qubits": longest.num_qubits, "depth": longest.depth()}
    return cost


def _number(value: float) -> str:
    return f"{value:.2g}" if math.isfinite(value) else "∞"


def _forecast_lines(plan: Plan) -> list[str]:
    advice = plan.recommendation
    if advice is None:
        return []
    errors = plan.forecasts[advice.method]
    worst = set(sorted(errors, key=errors.__getitem__)[-_MOST_ROWS:])
    rows = [("  term", *plan.forecasts)]
    rows += [
        (f"  {term}", *(_number(column[term]) for column in plan.forecasts.values()))
        for term in errors
        if term in worst
    ]
    lines = ["Forecast rms error, at equal shots in all", *aligned(rows, "<>>>")]
    lines += [f"  … and {len(errors) - len(worst)} terms with less"] * (len(errors) > len(worst))
    setting = f"With {advice.method}"
    if plan.experiment.mode == "weak":
        setting += f", the best rate is about gamma = {advice.gamma:g}. There"
    if advice.shots is None:
        return [*lines, f"{setting} a term stays undetermined; change the probes or [learn]."]
    need = f"{advice.shots:,} shots per probe bring every term to {plan.target:g}"
    return [*lines, f"{setting}, {need}."]


def _paper_lines(plan: Plan) -> list[str]:
    lines = [f"The paper's estimator: D = {plan.degree}, colors = {plan.colors}"]
    bound = plan.guarantee
    if bound is None:
        return lines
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
