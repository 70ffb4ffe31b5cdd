"""What a result says about its own limits."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qhl.dynamics.truncation import Truncation
from qhl.estimate import settings
from qhl.estimate.estimate import Estimate, NoiseEstimate
from qhl.estimate.inference.missing import MissingTerm
from qhl.model.arrays import Floats
from qhl.model.setup import Setup

NO_ERRORS = (
    "The data has neither stderr nor shots. Errors were taken from the scatter about the fit, so "
    "there is no test of whether the model fits."
)
PATTERN = "The residuals follow a pattern, as noise would not, so the model may be wrong."
NO_CORRELATION = (
    "The problem is too large to model the correlation between records that share their shots. If "
    "they do, the error bars may be too small."
)
NO_SCORE_TEST = "The qubits are too densely coupled to look for terms that the model lacks."
NO_SCATTER = "There are too few records to take errors from their scatter; give stderr or shots."


def not_converged(failure: str) -> str:
    return f"The fit did not converge (it {failure}), so the coefficients have no error bars."


def untried(flips: int, starts: bool) -> tuple[str, ...]:
    left = [f"{flips:,} less likely sign changes"] * bool(flips) + [
        "further random starts"
    ] * starts
    return (f"To save time, the search for other optima did not try {' or '.join(left)}.",) * bool(
        left
    )


def poor_readouts(noise: Sequence[NoiseEstimate]) -> list[str]:
    return [
        f"Qubit {entry.qubit}'s {'ancilla' if entry.name == 'weak_gain' else 'readout'} has a gain "
        f"of only {entry.value:.2f} ± {entry.stderr:.2f}. The fit allows for it."
        for entry in noise
        if entry.name.endswith("gain") and entry.value + 3 * entry.stderr < settings.POOR_GAIN
    ]


def poor_fit(p_value: float, ratio: float | None, widened: bool, experiment: Setup) -> str:
    causes = ["a term"] + ["noise"] * (not experiment.learns_noise)
    if experiment.evolution == "continuous" and not experiment.learn_time_offset:
        causes.append("time_offset")
    starts = ", so try other starts" * bool(experiment.parameters)
    widening = " Error bars were widened by √(χ²/dof), which does not cover bias." * widened
    return (
        f"The model does not fit the data (χ²/dof = {ratio:.3g}, {_p(p_value)}), so do not trust "
        f"these coefficients. [learn] may lack {' or '.join(causes)}; the experiment may not say "
        "how the data was taken (probes, gamma, steps, order of terms or bits); or the fit may sit "
        f"in a false optimum{starts}.{widening}"
    )


def lacking(missing: Sequence[MissingTerm]) -> str:
    listed = "; ".join(
        f"{entry.term} ({'changing in time' if entry.varies else f'about {entry.size:+.2g}'}, "
        f"{_p(entry.p_value)})"
        for entry in missing
    )
    return f"The model seems to lack {listed}. Add that to [learn], or fit with --add-terms."


def too_fast(terms: Sequence[str]) -> str:
    return (
        f"The state turns by over two radians between records under {', '.join(terms)}, which "
        "they cannot tell from a turn the other way. Use shorter steps."
    )


def with_truncation(
    found: Estimate, truncation: Truncation, times: Floats, noise: Floats
) -> Estimate:
    """Say how the state was truncated, and withdraw the error bars where that is too coarse."""
    if truncation.region is None:
        return found
    note = (
        f"States were truncated to regions of {truncation.region} qubits, with an estimated error "
        f"of at most {truncation.error.max():.1g} in a record."
    )
    found = replace(found, notes=(*found.notes, note))
    too_coarse = truncation.error > noise
    if not too_coarse.any():
        return found
    horizon = float(times[max(int(too_coarse.argmax()) - 1, 0)])
    warning = (
        f"The result holds only up to t = {horizon:.4g}. After that the truncation error exceeds "
        "the shot noise, so there are no error bars. A shorter window or a larger gamma would help."
    )
    late = np.where(found.times > horizon, np.nan, 1)
    unknown: dict[str, Any] = {"stderr": np.nan, "size_stderr": None}
    return replace(
        found,
        stderr=late * found.stderr,
        differences=tuple(replace(d, p_value=None, **unknown) for d in found.differences),
        parameters={name: replace(p, **unknown) for name, p in found.parameters.items()},
        rates={name: replace(r, stderr=late * r.stderr) for name, r in found.rates.items()},
        valid_until=horizon,
        warnings=(*found.warnings, warning),
    )


def _p(value: float) -> str:
    return "p < 1e-9" if value < 1e-9 else f"p = {value:.1g}"
