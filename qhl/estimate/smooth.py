"""The `smooth` estimator: one fit of all averaged records, through a model of the very steps."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qhl.estimate.binning import binned
from qhl.estimate.cautions import with_truncation
from qhl.estimate.conclusions import conclude
from qhl.estimate.estimate import POOR_FIT, Estimate
from qhl.estimate.observations import Observations, observe
from qhl.estimate.parameters import DEFAULT_NODES, make_parameters
from qhl.estimate.priors import shared_prior
from qhl.estimate.record_likelihood import RecordLikelihood, record_likelihood
from qhl.estimate.record_model import record_model
from qhl.estimate.rivals import weigh_rivals
from qhl.estimate.search import Fit, deviance, grow, refine, windows
from qhl.estimate.starts import scattered_starts, screened_starts
from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment
from qhl.model.noise import NoisePrior
from qhl.records.averaged import Records

# Below this many updated numbers per propagation, many starts cost no more than seconds.
_CHEAP = 3e6


def fit_smooth(
    records: Records, experiment: Experiment, nodes: int, noise: NoisePrior | None
) -> Estimate:
    observations = observe(records, experiment)
    if experiment.evolution == "continuous" and not experiment.learns_noise:
        observations = binned(observations)
    likelihood = smooth_likelihood(observations, experiment, nodes, noise)
    fit = weigh_rivals(search_records(likelihood), likelihood.model.observations.records)
    likelihood = fit.likelihood
    used = likelihood.model.observations
    warnings = list(observations.warnings)
    if not observations.has_errors:
        warnings.append(
            "The data has neither stderr nor shots. Errors were taken from the scatter about the "
            "fit, so there is no test of whether the model fits."
        )
    if likelihood.ignores_correlation and experiment.monitoring.max() * used.times[-1] > 0.25:
        warnings.append(
            "The problem is too large to model the correlation between records that share their "
            "shots. If they do, the error bars may be too small."
        )
    rows = replace(used.records, stderr=likelihood.stderr)
    found = conclude("smooth", fit, rows, likelihood.predict(fit.vector), warnings)
    noise_level = likelihood.model.noise_by_time(likelihood.stderr)
    return with_truncation(found, likelihood.model.truncation, used.times, noise_level)


def smooth_likelihood(
    observations: Observations,
    experiment: Experiment,
    nodes: int = DEFAULT_NODES,
    noise: NoisePrior | None = None,
) -> RecordLikelihood:
    if not observations.has_errors:  # rows at t = 0 may be exact, and would hide the scatter
        observations = observations.select(observations.step > 0)
    parameters = make_parameters(experiment, observations, nodes, noise)
    return record_likelihood(record_model(parameters, observations))


def search_records(likelihood: RecordLikelihood) -> Fit[RecordLikelihood]:
    """Start from what was programmed, and try harder for as long as the fit is in doubt."""
    best = None
    for start, steps in _attempts(likelihood):
        vector, size = grow(likelihood, start, steps, slack=1.5)
        if best is not None and best.likelihood.cost(vector) > 0.9 * best.likelihood.cost(
            best.vector
        ):
            continue
        best = refine(likelihood, vector, shared_prior(likelihood.parameters, size))
        if not _in_doubt(best, likelihood):
            break
    assert best is not None
    column = likelihood.parameters.offset_column
    if column is None:
        return best
    # An offset of whole periods fits as well as none, and a wide search may have landed on one.
    start = best.vector.copy()
    start[column] = 0
    nearest = refine(best.likelihood, start, best.prior)
    return min(best, nearest, key=lambda fit: deviance(fit, best.likelihood))


def first_window(likelihood: RecordLikelihood) -> int:
    """The fewest steps whose records could pin down a constant Hamiltonian."""
    observations = likelihood.model.observations
    steps = np.sort(observations.step[observations.step > 0])
    enough = steps[min(len(steps) - 1, 6 * likelihood.parameters.term_count)]
    return int(min(steps[-1], max(enough, 2, steps[-1] // 50)))


def _attempts(likelihood: RecordLikelihood) -> Iterator[tuple[Floats, Iterator[int]]]:
    model, parameters = likelihood.model, likelihood.parameters
    first, last = first_window(likelihood), len(parameters.times) - 1
    zero = np.zeros(parameters.size)
    yield zero, windows(first, last, 1.5)
    cheap = (
        4.0 ** min(parameters.experiment.qubits, 20)
        * len(model.ladder.probes)
        * last
        * len(parameters.channels)
        < _CHEAP
    )
    if cheap:
        for start in scattered_starts(likelihood, first, count=30, keep=4):
            yield start, windows(first, last, 1.3)
        yield zero, windows(first, last, 1.15)
        if parameters.times[1] > parameters.duration / 4:
            for start in screened_starts(likelihood, count=400, keep=2):
                yield start, iter([last])
    else:
        yield scattered_starts(likelihood, first, count=4, keep=1)[0], windows(first, last, 1.2)


def _in_doubt(fit: Fit[RecordLikelihood], first_guess: RecordLikelihood) -> bool:
    """A false optimum misses by far; a small excess is a missing term, which no start mends."""
    goodness = fit.goodness
    if not fit.converged:
        return True
    if goodness.chi2 is None:
        return bool(np.mean((fit.likelihood.stderr / first_guess.stderr) ** 2) > 2)
    return (goodness.p_value or 0) < POOR_FIT and goodness.chi2 > 1.3 * goodness.dof
