"""The paper's error bound and sample-complexity theorem, as printed and as corrected.

Both are about its plain estimator: forward differences, Euler updates, and the master equation.
The corrected form changes three things. Outcomes are ±1/sin θ, not ±1. The difference quotient has
a truncation error of its own. The union bound covers every record that was used.
It also uses the operator norm of ΔH, which is all that the proof needs, for the trace norm.
"""

import math
from dataclasses import dataclass

import numpy as np

from qhl.dynamics.simulation import exact_expectations
from qhl.errors import InputError, check_number, check_positive
from qhl.estimate.local.steps import check_visible
from qhl.model.arrays import Floats
from qhl.model.ensembles import local_matrices
from qhl.model.experiment import Experiment, check_experiment
from qhl.model.graphs import active_neighborhoods, interaction_degree
from qhl.model.measurement import step_strengths
from qhl.model.terms import commutator_with_z, commute, flipped_qubits
from qhl.planning.probes import choose_probes

_HUGE = 1e140


@dataclass(frozen=True, eq=False, repr=False)
class Guarantee:
    """With the chosen confidence, ‖Δμ(t)‖₂ ≤ statistical + deterministic at each of `times`.

    Attributes:
        statistical: The part that shrinks with shots, for the experiment's shots.
        deterministic: The bias, with earlier errors fed back. It may be infinite.
        smallest_singular_value: Of the local matrices, under the expected Hamiltonian.
        shots_needed: Shots per probe that guarantee the target; infinite where none would.
        least_bias: What the bias would be if every earlier error met the target.
    """

    corrected: bool
    target: float
    confidence: float
    times: Floats
    statistical: Floats
    deterministic: Floats
    smallest_singular_value: Floats
    shots_needed: Floats
    least_bias: Floats

    @property
    def total(self) -> Floats:
        return self.statistical + self.deterministic

    def verdict(self) -> str:
        """The sample-complexity theorem's answer, in a sentence."""
        reached = np.cumprod(np.isfinite(self.shots_needed)).sum()
        if reached == 0:
            if self.smallest_singular_value[0] < 1e-9:
                return "A local matrix is singular at t = 0, so these probes guarantee nothing."
            return (
                f"The bias alone ({self.least_bias[0]:.3g} at t = 0) exceeds the target "
                f"{self.target:.3g}, so no number of shots guarantees it; shorter steps would help."
            )
        answer = (
            f"{self.shots_needed[:reached].max():.2g} shots per probe guarantee the target "
            f"{self.target:.3g} up to t = {self.times[reached - 1]:.3g}."
        )
        if reached < len(self.times):
            answer += " After that the bias alone exceeds it, so no number of shots does."
        return answer

    def __repr__(self) -> str:
        return f"Guarantee({self.verdict()})"


def paper_time_step(experiment: Experiment) -> float:
    """The authors' balance of noise and Euler bias: 0.1·[2 ln(2Sn) / (shots·(D + 1))]^¼.

    Args:
        experiment: It gives the probes S, the qubits n, the shots and the degree D.

    Returns:
        dt.

    Example:
        >>> dt = qhl.paper_time_step(qhl.read_experiment("experiment.toml"))
    """
    records = len(choose_probes(experiment)) * experiment.qubits
    crowding = interaction_degree(experiment.terms) + 1
    return 0.1 * (2 * math.log(2 * records) / (experiment.shots * crowding)) ** 0.25


def paper_guarantee(
    experiment: Experiment,
    target: float = 0.1,
    *,
    confidence: float = 0.95,
    corrected: bool = True,
    hamiltonian_error: float | None = None,
) -> Guarantee:
    """The paper's bound at each step, and the shots that its theorem asks for.

    L, C, μ_max and the singular values are those of the expected Hamiltonian: programmed plus
    planted.

    Args:
        target: The wanted ‖Δμ‖₂, the paper's ε.
        confidence: The paper's 1 − δ.
        corrected: False gives the formulas as printed, which do not hold for weak outcomes.
        hamiltonian_error: The paper's ΔH_max. By default it follows from the bound itself at
            earlier steps, and in the theorem from the target.

    Returns:
        The bound at each step; `help` of it lists the attributes.

    Example:
        >>> experiment = qhl.Experiment(1, {"X0": 1.0}, duration=0.1, steps=5, gamma=0.1)
        >>> guarantee = qhl.paper_guarantee(experiment, target=0.5)
    """
    check_experiment(experiment)
    target = check_positive(target, "target")
    if not 0 < check_number(confidence, "confidence") < 1:
        raise InputError(f"confidence: must lie between 0 and 1, but is {confidence:g}")
    strengths = step_strengths(experiment).min(axis=0)
    monitored = np.flatnonzero(strengths).tolist()
    check_visible(experiment, monitored)
    probes, dt = choose_probes(experiment), experiment.dt
    times = experiment.record_times - dt
    count, sites = len(probes), len(monitored)
    singular = _smallest_singular_values(experiment, probes, monitored)
    lipschitz, curvature, largest, bend = _constants(experiment, monitored)

    used = np.arange(len(times)) + 2.0 if corrected else np.ones(len(times))
    logarithm = np.log(2 * count * sites * used / (1 - confidence))
    noise = 2 / dt * np.sqrt(2 * count * logarithm)  # × shots^−½
    truncation: Floats = np.zeros(len(times))
    norm_ratio = 2.0 ** min(experiment.qubits, 200)
    if corrected:
        noise /= strengths[monitored].min()
        truncation = math.sqrt(count) * dt / 2 * bend
        norm_ratio = math.sqrt(len(experiment.unknown_terms))
    crowding = 2 * math.sqrt(count * (interaction_degree(experiment.terms) + 1))
    growth = crowding * np.expm1(np.minimum(lipschitz * times, 250)) / lipschitz

    def parts(k: int, earlier_error: float) -> tuple[float, float]:
        """(statistical × √shots, deterministic) at step k."""
        drift = norm_ratio * earlier_error if hamiltonian_error is None else hamiltonian_error
        matrix_error = float(growth[k]) * (2 * min(drift, _HUGE) + curvature[k] * dt)
        if singular[k] < 1e-9:
            return math.inf, math.inf
        amplification = math.sqrt(sites) / float(singular[k])
        bias = amplification * (matrix_error * largest[k] + truncation[k])
        return amplification * noise[k], bias if bias < _HUGE / norm_ratio else math.inf

    bound, worst = np.zeros((2, len(times))), 0.0
    for k in range(len(times)):
        bound[:, k] = np.array(parts(k, worst)) / (math.sqrt(experiment.shots), 1)
        worst = max(worst, bound[:, k].sum())
    statistical, bias = np.array([parts(k, target) for k in range(len(times))]).T
    shots = np.full(len(times), np.inf)
    shots[bias < target] = np.ceil(
        (statistical[bias < target] / (target - bias[bias < target])) ** 2
    )
    return Guarantee(
        corrected, target, confidence, times, bound[0], bound[1], singular, shots, bias
    )


def _smallest_singular_values(
    experiment: Experiment, probes: tuple[str, ...], monitored: list[int]
) -> Floats:
    first = local_matrices(probes, experiment.unknown_terms)
    neighborhoods = active_neighborhoods(experiment.unknown_terms)
    columns = {
        qubit: [commutator_with_z(qubit, term) for term in neighborhoods[qubit]]
        for qubit in monitored
        if qubit in neighborhoods
    }
    strings = sorted({string for entries in columns.values() for _, string in entries})
    values = exact_expectations(experiment, probes, strings, tolerance=0.02).transpose(1, 0, 2)[:-1]
    smallest = np.full(experiment.step_count, np.inf)
    for qubit, entries in columns.items():
        weights, names = zip(*entries, strict=True)
        later = values[:, :, [strings.index(name) for name in names]] * weights
        found = np.linalg.svd(np.concatenate([first[qubit][None], later]), compute_uv=False)
        smallest = np.minimum(smallest, found[:, -1] * (len(probes) >= len(entries)))
    return smallest


def _constants(experiment: Experiment, monitored: list[int]) -> tuple[Floats, ...]:
    """L, C, μ_max and the largest |z̈|, each up to the end of each step."""
    terms, steps, gamma = experiment.terms, experiment.step_count, experiment.monitoring
    grid = np.linspace(0, experiment.record_times[-1], 4 * steps + 1)
    # Just inside the window, since a coefficient need not exist at its very ends.
    values = experiment.applied(terms, np.clip(grid, 1e-9 * grid[1], grid[-1] - 1e-9 * grid[1]))
    sizes, slopes = np.abs(values), np.abs(np.gradient(values, grid, axis=1))
    lipschitz = 2 * sizes.sum(axis=0) + gamma.sum() + 1e-12
    curvature = (lipschitz**2 + 2 * slopes.sum(axis=0)) / 2
    largest, bend = np.zeros((2, len(grid)))
    neighborhoods = active_neighborhoods(terms)
    for qubit in monitored:
        members = [terms.index(term) for term in neighborhoods.get(qubit, ())]
        largest = np.maximum(largest, np.linalg.norm(sizes[members], axis=0))
        second = 2 * slopes[members].sum(axis=0)
        for member in members:
            string = commutator_with_z(qubit, terms[member])[1]
            turning = [not commute(string, term) for term in terms]
            decay = gamma[list(flipped_qubits(string))].sum()
            second += 2 * sizes[member] * (2 * sizes[turning].sum(axis=0) + decay)
        bend = np.maximum(bend, second)
    return tuple(np.maximum.accumulate(row)[4::4] for row in (lipschitz, curvature, largest, bend))
