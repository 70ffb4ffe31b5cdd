"""Other optima. Where records depend on a term's size far more than on its sign, a descent keeps
whichever sign it met first, so the other one is tried on purpose."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from qhl.estimate.descent import descend
from qhl.estimate.parameters import Parameters
from qhl.estimate.quadratic import Prior, block_posterior
from qhl.estimate.search import Fit, Kind, deviance, refine
from qhl.estimate.shapes import flexible_factor
from qhl.model.arrays import Floats
from qhl.model.hamiltonian import coefficient_table
from qhl.model.probes import eigenstates
from qhl.model.terms import factors
from qhl.records.averaged import AXES, Records

# A flip that costs more than this before any adjustment is hopeless.
_HOPELESS = 300.0
# Two optima within this deviance of each other, odds of 100 to 1, are both possible.
_AS_GOOD = 9.2
_MAX_DESCENTS = 6
_MAX_TERMS = 40


def weigh_rivals(fit: Fit[Kind], records: Records) -> Fit[Kind]:
    """The best optimum among sign changes of the fit, with those that are about as good."""
    if not fit.converged:
        return fit
    judge, parameters = fit.likelihood, fit.likelihood.parameters
    found = [(deviance(fit, judge), fit)]
    pending = _promising(fit, records)
    for _ in range(_MAX_DESCENTS):
        if not pending:
            break
        start = pending.pop(0)
        if any(_phase_apart(parameters, start, other.vector) < 0.1 for _, other in found):
            continue
        prior = _reopened(fit, start)
        settled = descend(judge, judge.quadratic(start), prior, 5.0, 8).quadratic.point
        if any(_phase_apart(parameters, settled, other.vector) < 0.1 for _, other in found):
            continue
        rival = refine(judge, settled, prior)
        if not rival.converged:
            continue
        found.append((deviance(rival, judge), rival))
        if found[-1][0] < min(score for score, _ in found[:-1]) - _AS_GOOD:
            pending = _promising(rival, records)
    least = min(score for score, _ in found)
    close = [(score, rival) for score, rival in found if score < least + _AS_GOOD]
    # Among equals, show the one nearest to what was programmed.
    close.sort(key=lambda entry: (entry[0] > least + 2, np.linalg.norm(entry[1].vector)))
    return replace(close[0][1], rivals=tuple(rival for _, rival in close[1:]))


def _reopened(fit: Fit, start: Floats) -> Prior:
    """The fit's prior, with any shape allowed again for the terms that `start` changes."""
    parameters = fit.likelihood.parameters
    prior = list(fit.prior)
    for index, block in enumerate(parameters.blocks[: len(fit.smoothings)]):
        if np.abs(start - fit.vector)[block].mean() * parameters.duration > 0.05:
            size = np.abs(start[block]).mean() + 1 / parameters.duration
            prior[index] = size * flexible_factor(parameters.splines)
    return prior


def _phase_apart(parameters: Parameters, first: Floats, second: Floats) -> float:
    terms = parameters.blocks[: parameters.term_count]
    return parameters.duration * max(np.abs(first - second)[block].mean() for block in terms)


def _promising(fit: Fit, records: Records) -> list[Floats]:
    experiment = fit.likelihood.parameters.experiment
    few = len(experiment.unknown_terms) <= _MAX_TERMS  # each trial is a whole propagation
    if not few and not any(map(any, _symmetries(experiment.unknown_terms, records))):
        return []
    candidates = [(start, 10 * _HOPELESS) for start in _restarts(fit) if few]
    candidates += [(start, _HOPELESS) for start in _flips(fit, records)]
    for judge in dict.fromkeys([fit.likelihood.screening(), fit.likelihood]):
        here = judge.cost(fit.vector) if candidates else 0.0
        shares = [(judge.cost(start) - here) / limit for start, limit in candidates]
        candidates = [candidates[index] for index in np.argsort(shares) if shares[index] < 1]
    return [start for start, _ in candidates]


def _restarts(fit: Fit) -> Iterator[Floats]:
    """A large, intricate difference that explains little may be the trace of a wrong turn."""
    parameters = fit.likelihood.parameters
    for block, smoothing in zip(parameters.blocks, fit.smoothings, strict=False):
        start = fit.vector.copy()
        start[block] = 0
        intricate = smoothing.factor().shape[1] > smoothing.line.shape[1]
        large = _phase_apart(parameters, start, fit.vector) > 0.3
        if intricate and large:
            yield start
        # A spike whose area is a whole turn leaves the records as they were.
        despiked = fit.vector.copy()
        despiked[block] = median_filter(fit.vector[block], 9, mode="nearest")
        if np.abs(despiked - fit.vector).max() > parameters.widest / 2:
            yield despiked


def _flips(fit: Fit, records: Records) -> Iterator[Floats]:
    parameters = fit.likelihood.parameters
    experiment, splines = parameters.experiment, parameters.splines
    terms, blocks = experiment.unknown_terms, parameters.blocks
    programmed = coefficient_table(experiment.hamiltonian, terms, splines.nodes)
    design = splines.design(splines.nodes).toarray()
    wholes, stretches = [], []
    for index, block in enumerate(blocks[: len(terms)]):
        varies = index < len(experiment.varying_terms)
        to_nodes = design if varies else np.ones((len(design), 1))
        from_nodes = splines.from_nodes if varies else to_nodes.T / len(design)
        total = programmed[index] + to_nodes @ fit.vector[block]
        covariance = block_posterior(fit.marginals[index], fit.prior[index])[1]
        clear = total**2 > 9 * np.sum(to_nodes @ covariance * to_nodes, axis=1)
        change = np.zeros(parameters.size)
        change[block] = -2 * from_nodes @ total * clear.any()
        wholes.append(change)
        # A sign can be lost wherever the term passes through zero, or the data loses sight of it.
        runs = np.cumsum(np.diff(np.sign(total) * clear, prepend=0) != 0) * clear
        for run in np.unique(runs[clear])[-3:] if varies else ():
            if np.any(runs != run):
                stretches.append(np.zeros(parameters.size))
                stretches[-1][block] = -2 * from_nodes @ (total * (runs == run))
    changes = [np.array(signs) @ np.array(wholes) for signs in _symmetries(terms, records)]
    if len(terms) <= _MAX_TERMS:
        changes += wholes + stretches
    for change in changes[: 4 * _MAX_TERMS]:
        if _phase_apart(parameters, change, 0 * change) > 0.1:
            yield fit.vector + change


def _symmetries(terms: tuple[str, ...], records: Records) -> Iterator[list[bool]]:
    """Sets of terms whose joint sign the probes and bases cannot tell, by symmetry."""
    states = [eigenstates(probe) for probe in records.probes]
    unused = [
        set(AXES)
        - {state[qubit][0] for state in states}
        - {AXES[axis] for axis in np.unique(records.axis[records.qubit == qubit])}
        for qubit in range(len(states[0]))
    ]

    def odd(term: str, mirrored: dict[int, set[str]]) -> bool:
        return sum(axis in mirrored.get(qubit, ()) for qubit, axis in factors(term)) % 2 == 1

    # Half a turn about the only axis that a qubit uses.
    for qubit, axes in enumerate(unused):
        if len(axes) == 2:
            yield [odd(term, {qubit: axes}) for term in terms]
    # Time reversal, which mirrors one axis of every qubit and negates H.
    if all(unused):
        yield [not odd(term, {q: {min(axes)} for q, axes in enumerate(unused)}) for term in terms]
