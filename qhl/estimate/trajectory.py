"""The `trajectory` estimator: maximum likelihood over single shots."""

from collections.abc import Iterator

import numpy as np

from qhl.dynamics.truncation import EXACT_QUBITS
from qhl.estimate.conclusions import conclude
from qhl.estimate.estimate import Estimate
from qhl.estimate.observations import Observations, observe
from qhl.estimate.parameters import DEFAULT_NODES, Parameters, make_parameters
from qhl.estimate.priors import shared_prior
from qhl.estimate.record_likelihood import record_likelihood
from qhl.estimate.record_model import record_model
from qhl.estimate.rivals import weigh_rivals
from qhl.estimate.search import Fit, grow, refine
from qhl.estimate.shot_likelihood import ShotLikelihood, shot_likelihood
from qhl.estimate.smooth import search_records
from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment
from qhl.model.measurement import step_strengths
from qhl.model.noise import RATE_NAMES, NoisePrior
from qhl.records.averaged import Records
from qhl.records.shots import Shots

MAX_PURE_QUBITS = 14
MAX_NOISY_QUBITS = 7
# Rows updated per pass, above which the default is `smooth`: some ten minutes of one core.
_PATIENCE = 1.5e11
_GROWTH_SHOTS = 6000
_SETTLING_SHOTS = 40_000


def obstacle(experiment: Experiment, shots: int) -> str | None:
    """Why this estimator cannot fit that many shots of the experiment, if it cannot."""
    if experiment.mode == "projective":
        return "in projective mode a shot has no history to follow"
    if experiment.evolution == "continuous":
        return "it follows discrete weak measurements, and the evolution is continuous"
    if not (step_strengths(experiment)[:-1] > 0).any() and experiment.step_count > 1:
        return "no qubit is monitored"
    limit = MAX_NOISY_QUBITS if experiment.learns_noise else MAX_PURE_QUBITS
    if experiment.qubits > limit:
        return f"it reaches {limit} qubits {'with' if experiment.learns_noise else 'without'} noise"
    needed = 3 * _unknowns(experiment)
    if shots < needed:
        return f"its error bars need at least {needed:,} shots here"
    return None


def reluctance(experiment: Experiment, shots: int) -> str | None:
    """Why this estimator should not be the default, if it should not."""
    if reason := obstacle(experiment, shots):
        return reason
    qubits, noisy = experiment.qubits, experiment.learns_noise
    sweeps = len(experiment.terms) * (1 + (experiment.evolution == "trotter2"))
    rows = 4**qubits * (sweeps / 2 + 3 * qubits) if noisy else 2 ** (qubits + 1) * (sweeps + qubits)
    searched = min(8 * shots, 33_000)  # the search passes often over a share of the shots
    if rows * experiment.step_count * (shots + searched) > _PATIENCE:
        return "at this size it would take long; ask for the method trajectory to get it anyway"
    return None


def fit_trajectory(
    shots: Shots, records: Records, experiment: Experiment, nodes: int, noise: NoisePrior | None
) -> Estimate:
    observations = observe(records, experiment)
    likelihood = shot_likelihood(make_parameters(experiment, observations, nodes, noise), shots)
    fit = weigh_rivals(_search(likelihood, observations), observations.records)
    return conclude("trajectory", fit, observations.records, _mean_records(fit, observations), [])


def _unknowns(experiment: Experiment) -> int:
    varying = len(experiment.varying_terms) * min(experiment.step_count, DEFAULT_NODES)
    return varying + len(experiment.constant) + 7 * experiment.qubits * experiment.learns_noise


def _search(likelihood: ShotLikelihood, observations: Observations) -> Fit[ShotLikelihood]:
    """Find the optimum on a share of the shots, and only then use them all."""
    parameters = likelihood.parameters
    few = likelihood.thinned(max(_GROWTH_SHOTS, 12 * parameters.size))
    many = likelihood.thinned(max(_SETTLING_SHOTS, 30 * parameters.size))
    best = None
    for start, steps, sample in _attempts(parameters, observations, few, many):
        # Far from the optimum, outer products overstate the curvature, and so understate the way.
        vector, size = grow(sample, start, steps, slack=0.1)
        # A descent that ends where the last one did has nothing new.
        if best is not None and many.cost(vector) > many.cost(best.vector) - 10:
            continue
        best = refine(many, vector, shared_prior(parameters, size))
        goodness = best.goodness
        if best.converged and (goodness.p_value is None or goodness.p_value > 1e-4):
            break
    assert best is not None
    return best if many is likelihood else refine(likelihood, best.vector, best.prior)


def _attempts(
    parameters: Parameters, observations: Observations, few: ShotLikelihood, many: ShotLikelihood
) -> Iterator[tuple[Floats, Iterator[int], ShotLikelihood]]:
    start = _cautious_start(parameters)
    yield start, _windows(parameters, 2, 1.5), few
    if parameters.experiment.qubits <= EXACT_QUBITS:
        # The averaged records have a smoother likelihood, and `smooth` tries many starts.
        averaged = search_records(record_likelihood(record_model(parameters, observations)))
        terms = parameters.noise_part.start
        start = np.concatenate([averaged.vector[:terms], start[terms:]])
    yield start, _windows(parameters, 4, 1.25), many.thinned(3 * few.shots.total)


def _cautious_start(parameters: Parameters) -> Floats:
    """What was programmed, with some noise: a model with none takes each error for a miracle."""
    start = np.zeros(parameters.size)
    expected = parameters.noise(start)
    for index, (name, qubit) in enumerate(parameters.noise_entries, parameters.noise_part.start):
        least = 0.05 / parameters.duration if name in RATE_NAMES else 0.03
        if not name.endswith("offset"):
            start[index] = max(0.0, least - getattr(expected, name)[qubit])
    return start


def _windows(parameters: Parameters, first: int, growth: float) -> Iterator[int]:
    """Monitoring makes a shot forget its start, so a window may outrun the last by that memory."""
    experiment = parameters.experiment
    memory = max(3.0, 2 * (growth - 1) / max(experiment.monitoring.mean() * experiment.dt, 1e-9))
    step = first
    while step < experiment.step_count - 1:
        yield step
        step = max(step + 1, round(min(step * growth, step + memory)))
    yield experiment.step_count


def _mean_records(fit: Fit[ShotLikelihood], observations: Observations) -> Floats:
    parameters, records = fit.likelihood.parameters, observations.records
    if parameters.experiment.qubits <= EXACT_QUBITS:
        model = record_model(parameters, observations)
        return model.adapted(fit.vector, observations.records.stderr).predict(fit.vector)
    # The averaged state is too large, but the mean of the filters' predictions estimates it.
    shots = fit.likelihood.shots
    surprise = np.zeros((len(records.probes), shots.steps, shots.qubits))
    for probe, sums in zip(shots.probes, fit.likelihood.innovations(fit.vector), strict=True):
        surprise[records.probes.index(probe)] += sums.plain
    missed = surprise[records.probe_index, observations.step - 1, records.qubit]
    return records.z - missed / (records.shots * observations.strength)
