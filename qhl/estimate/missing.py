"""Terms that the model lacks, ranked by a score test: how steeply each would improve the fit."""

from itertools import combinations, pairwise, product
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from qhl.estimate.estimate import SIGNIFICANCE
from qhl.estimate.parameters import TRIAL_SHAPES
from qhl.estimate.quadratic import Quadratic, cholesky_plus_identity, sandwich, stacked
from qhl.estimate.search import Fit
from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment
from qhl.model.graphs import qubit_graph

_MOST_LISTED = 5
# Up to these sizes the test tries distant pairs too.
_ALL_PAIRS_QUBITS = 4
_ALL_PAIRS_IF_POOR = 6
# Letting the model adjust to a term is a solve, so in a large system only the steepest get one.
_SHORTLIST = 200


class MissingTerm(NamedTuple):
    """`size` is a first-order guess, and `p_value` is corrected for the number of terms tried."""

    term: str
    size: float
    varies: bool
    p_value: float


def find_missing_terms(fit: Fit, excess: float) -> tuple[list[MissingTerm], float | None]:
    """The significant terms, and the corrected p-value of the best; None if nothing was tried.

    Each term found is taken into the linear model before the next is ranked, so that one missing
    term does not bring along all that resemble it.
    """
    if not (fit.converged and np.isfinite(excess)):
        return [], None
    overall = fit.goodness.p_value
    tried = _candidates(
        fit.likelihood.parameters.experiment, overall is not None and overall < 0.01
    )
    if not tried:
        return [], None
    terms, quadratic = _shortlisted(fit, tried)
    score, information, floor = _left_unexplained(fit, quadratic)
    found: list[MissingTerm] = []
    best = None
    while len(found) < _MOST_LISTED:
        blocks = np.arange(len(score)).reshape(-1, TRIAL_SHAPES)
        tests = [_test(score[b], information[np.ix_(b, b)], floor[b], excess) for b in blocks]
        index = int(np.argmin([log_p for log_p, _ in tests]))
        p_value = -np.expm1(len(tried) * np.log1p(-min(np.exp(tests[index][0]), 1 - 1e-9)))
        best = float(p_value) if best is None else best
        if p_value >= SIGNIFICANCE:
            break
        varies = tests[index][1]
        taken = blocks[index, : TRIAL_SHAPES if varies else 1]
        inverse = np.linalg.inv(information[np.ix_(taken, taken)] + np.diag(floor[taken]))
        size = float((inverse @ score[taken])[0])
        found.append(MissingTerm(terms[index], size, varies, max(float(p_value), 1e-300)))
        response = information[:, taken] @ inverse
        score, information = (
            score - response @ score[taken],
            information - response @ information[taken],
        )
        score[blocks[index]] = 0
    return found, best


def _candidates(experiment: Experiment, doubtful: bool) -> tuple[str, ...]:
    qubits = range(experiment.qubits)
    pairs = list(qubit_graph(len(qubits), experiment.terms).edges) or list(pairwise(qubits))
    if len(qubits) <= (_ALL_PAIRS_IF_POOR if doubtful else _ALL_PAIRS_QUBITS):
        pairs = list(combinations(qubits, 2))
    terms = [f"{axis}{qubit}" for qubit in qubits for axis in "XYZ"]
    terms += [
        f"{a}{min(pair)} {b}{max(pair)}" for pair in pairs for a, b in product("XYZ", repeat=2)
    ]
    free = set(experiment.varying_terms)
    return tuple(term for term in dict.fromkeys([*terms, *experiment.terms]) if term not in free)


def _shortlisted(fit: Fit, terms: tuple[str, ...]) -> tuple[tuple[str, ...], Quadratic]:
    """The terms with the steepest slopes, and the quadratic of the model with their shapes."""
    quadratic = fit.likelihood.trial_quadratic(fit.vector, terms)
    if len(terms) <= _SHORTLIST:
        return terms, quadratic
    size, matrix = fit.likelihood.parameters.size, quadratic.information
    columns = np.arange(size, len(quadratic.score)).reshape(-1, TRIAL_SHAPES)
    gains = np.sum(quadratic.score[columns] ** 2 / (matrix.diagonal()[columns] + 1e-9), axis=1)
    best = np.sort(np.argsort(-gains)[:_SHORTLIST])
    kept = np.append(np.arange(size), columns[best])
    part = Quadratic(
        quadratic.point[kept], quadratic.cost, quadratic.score[kept], matrix[kept][:, kept]
    )
    return tuple(terms[index] for index in best), part


def _left_unexplained(fit: Fit, quadratic: Quadratic) -> tuple[Floats, Floats, Floats]:
    """The trial shapes' score and information once the model has adjusted, and the information
    below which a shape is indistinguishable from the model."""
    parameters = fit.likelihood.parameters
    size = parameters.size
    matrix, factor = quadratic.information, stacked(fit.prior)
    coupling, own = factor.T @ matrix[:size, size:], matrix[size:, size:]
    if sparse.issparse(matrix):
        coupling, own = coupling.toarray(), own.toarray()
    solved = cholesky_plus_identity(sandwich(factor, matrix[:size, :size])).solve(coupling)
    at_zero = quadratic.score_at(np.zeros_like(quadratic.point))
    score = at_zero[size:] - solved.T @ (factor.T @ at_zero[:size])
    # A term too large to treat as linear must not pass for a finding either.
    return score, own - coupling.T @ solved, 1e-4 * own.diagonal() + parameters.duration**2


def _test(score: Floats, information: Floats, floor: Floats, excess: float) -> tuple[float, bool]:
    """The log of the p-value for one term, and whether it seems to change in time."""
    information = information + np.diag(floor)
    level = score[0] ** 2 / information[0, 0] / excess
    whole = float(score @ np.linalg.solve(information, score)) / excess
    # Tails by their logarithms, since real misfits lie far beyond what a float can hold.
    steady = np.log(2) + special.log_ndtr(-np.sqrt(level))
    shaped = np.logaddexp(
        np.log(2) + special.log_ndtr(-np.sqrt(whole)),
        np.log(2 * whole / np.pi + 1e-300) / 2 - whole / 2,
    )
    varies = whole - level > max(12.0, 0.25 * whole)
    return float(min(steady - np.log(0.7), shaped - np.log(0.3), 0.0)), varies
