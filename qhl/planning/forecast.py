"""The error that each estimator is expected to reach, and the Γ and shots that a target needs."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qhl.estimate.inference.posterior import curves
from qhl.estimate.methods import fitted_parts, obstacle
from qhl.estimate.solve.linear import Quadratic
from qhl.estimate.solve.settling import smooth_all
from qhl.estimate.unknowns import Unknowns
from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment
from qhl.model.measurement import step_strengths
from qhl.model.noise import Noise
from qhl.model.parts import Qubits, noise_within, probes_within, renumbered, restricted
from qhl.planning.information import expected_quadratic

# Γ·dt to try: stronger still, the signs of the terms would fade from the data.
_STRENGTHS = (0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64)
_SECOND_PASS_TERMS = 30
# An error that adds up to half a turn over the window says nothing.
_LOST_PHASE = 3.0

# For each independent part.
Expected = dict[Qubits, tuple[Unknowns, Quadratic]]


@dataclass(frozen=True)
class Recommendation:
    """The rate with the least forecast error, and the shots per probe for the target there.
    `shots` is None if a term stays undetermined."""

    method: str
    gamma: float
    error: float
    shots: int | None


def forecast_errors(
    experiment: Experiment, probes: tuple[str, ...], method: str, noise: Noise | None = None
) -> dict[str, float]:
    """Each term's rms error over the window, and the same for parameters and rates. The method
    "projective" is `smooth` in projective mode, with the same shots in all."""
    if method == "projective" and experiment.mode == "weak":
        shots = max(1, round(experiment.shots / experiment.step_count))
        experiment = replace(experiment, mode="projective", shots=shots)
    errors = _errors(_expected(experiment, probes, method, noise))
    return {term: errors.get(term, math.inf) for term in experiment.unknown_terms} | errors


def forecast_parts(experiment: Experiment, noise: Noise | None = None) -> dict[Qubits, Experiment]:
    """Those that a fit would take apart. The probes must be listed."""
    groups = fitted_parts(experiment, noise)
    parts = {qubits: restricted(experiment, qubits) for qubits in groups}
    return {q: part for q, part in parts.items() if part.unknown_terms or part.learn_rates}


def _expected(
    experiment: Experiment, probes: tuple[str, ...], method: str, noise: Noise | None
) -> Expected:
    found = {}
    listed = replace(experiment, probes=probes[:: len(experiment.bases)])
    for qubits, part in forecast_parts(listed, noise).items():
        if step_strengths(part).any():
            own = "smooth" if method == "trajectory" and obstacle(part, 10**9) else method
            within = noise and noise_within(noise, qubits)
            found[qubits] = expected_quadratic(part, probes_within(probes, qubits), own, within)
    return found


def recommend(
    experiment: Experiment,
    probes: tuple[str, ...],
    method: str,
    target: float,
    noise: Noise | None = None,
) -> Recommendation:
    """Climb from the experiment's own Γ, then scale the shots to put the worst term on target."""
    tried: dict[int, tuple[Floats, Expected, float]] = {}

    def score(index: int) -> float:
        if index not in tried:
            trial = experiment
            if experiment.mode == "weak":
                monitored = experiment.monitoring > 0 if experiment.monitoring.any() else True
                rate = float(f"{_STRENGTHS[index] / experiment.dt:.2g}")
                trial = replace(experiment, gamma=np.full(experiment.qubits, rate) * monitored)
            expected = _expected(trial, probes, method, noise)
            tried[index] = _term_errors(trial, expected), expected, float(trial.monitoring.max())
        return float(np.mean(np.minimum(tried[index][0], 1 / experiment.record_times[-1]) ** 2))

    own = max(experiment.monitoring.max() * experiment.dt, 1e-9)
    best = int(np.abs(np.log(np.array(_STRENGTHS) / own)).argmin())
    score(best)
    for direction in (1, -1) * (experiment.mode == "weak"):
        while 0 <= best + direction < len(_STRENGTHS) and score(best + direction) < score(best):
            best += direction
    errors, expected, gamma = tried[best]
    scale, worst = 1.0, errors.max()
    # More shots also resolve finer shapes, so the error falls a little slower than their root.
    for _ in range(2 if math.isfinite(worst) else 0):
        scale *= (worst / target) ** 2
        scaled = {
            qubits: (unknowns, replace(quadratic, information=scale * quadratic.information))
            for qubits, (unknowns, quadratic) in expected.items()
        }
        worst = _term_errors(experiment, scaled, lost=math.inf).max()
    shots = None
    if math.isfinite(worst):
        shots = math.ceil(float(f"{experiment.shots * scale * (worst / target) ** 2:.2g}"))
    return Recommendation(method, gamma, float(errors.max()), shots)


def _term_errors(experiment: Experiment, expected: Expected, lost: float = _LOST_PHASE) -> Floats:
    """Of the terms and the rates, which share their unit."""
    errors = _errors(expected, lost)
    return np.array([errors[name] for name in errors if name not in experiment.parameters])


def _errors(expected: Expected, lost: float = _LOST_PHASE) -> dict[str, float]:
    errors: dict[str, float] = {}
    for qubits, (unknowns, quadratic) in expected.items():
        errors |= _part_errors(qubits, unknowns, quadratic, lost)
    return errors


def _part_errors(
    qubits: Qubits, unknowns: Unknowns, quadratic: Quadratic, lost: float
) -> dict[str, float]:
    """The error bars that a fit of noise-free data would report; infinite past the phase `lost`,
    or past a parameter's own scale."""
    size = float(np.abs(unknowns.changes(quadratic.point)).max(initial=0)) + 1 / unknowns.duration
    smoothed = smooth_all(unknowns, quadratic, unknowns.prior(size))
    if len(unknowns.setup.unknown_terms) <= _SECOND_PASS_TERMS:
        smoothed = smooth_all(unknowns, quadratic, smoothed.prior)
    found, errors = curves(unknowns, smoothed, quadratic.point), {}
    for target, name, values, stderr in zip(
        found.targets, found.names, found.values, found.stderr, strict=True
    ):
        limit, error = (
            min(lost / unknowns.duration, unknowns.widest / 2),
            np.sqrt(np.mean(stderr[:-1] ** 2)),
        )
        if target.kind == "parameter" and unknowns.named:
            reach = unknowns.named[0].reaches[list(unknowns.setup.parameters).index(name)]
            limit = max(reach, abs(values[-1]))
        if target.kind == "term":
            name = str(renumbered(name, dict(enumerate(qubits))))
        if name or unknowns.owners[target][0] in smoothed.smoothings:
            errors[name or f"{target.kind} {qubits[target.qubit]}"] = (
                float(error) if error < limit else math.inf
            )
    return errors
