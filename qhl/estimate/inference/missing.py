"""Terms that the model lacks, ranked by a score test: how steeply each would improve the fit."""

from itertools import combinations, pairwise, product
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy import sparse, special

from qhl.estimate import settings
from qhl.estimate.inference.mixed_shots import mixture_sizes
from qhl.estimate.kinds import TRIAL_SHAPES
from qhl.estimate.solve.descent import least_of
from qhl.estimate.solve.linear import Quadratic, cholesky_plus_identity, sandwich, stacked
from qhl.estimate.solve.settling import Fit
from qhl.model.arrays import Floats
from qhl.model.graphs import qubit_graph
from qhl.model.setup import Setup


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
    doubtful = fit.goodness.p_value is not None and fit.goodness.p_value < settings.SIGNIFICANCE
    tried = candidate_terms(fit.likelihood.unknowns.setup, doubtful=doubtful)
    if not tried or fit.failure or np.isnan(excess):
        return [], None
    terms, quadratic = _shortlisted(fit, tried)
    score, information, floor = _left_unexplained(fit, quadratic)
    # A constant of the model cannot be lacking; only its change can.
    known = np.isin(terms, fit.likelihood.unknowns.setup.constant_terms)
    new = ~np.outer(known, np.arange(TRIAL_SHAPES) == 0).ravel()
    score, information = new * score, np.outer(new, new) * information
    count = len(tried) * fit.likelihood.unknowns.parts
    found, best = _ranked(terms, count, score, information, floor, excess)
    if (
        found
        and fit.likelihood.unknowns.setup.learns_noise
        and (mixed := mixture_sizes(fit, excess, terms))
    ):
        # Leakage or a short T2* would else pass for terms. Their model is rough, so the part of the
        # score that they take counts as noise in it too.
        size = len(fit.vector)
        shared = quadratic.information[size:, :size] @ mixed.response
        taken = (
            (mixed.mixtures.coupling[size:] + shared)
            * mixed.chances
            * (mixed.sizes.clip(0) - mixed.mixtures.known)
        )
        taken = new[:, None] * taken
        doubt = settings.CALIBRATION_DOUBT**2 * taken @ taken.T / excess
        return _ranked(terms, count, score - taken.sum(axis=1), information + doubt, floor, excess)
    return found, best


def _ranked(
    terms: tuple[str, ...],
    tried: int,
    score: Floats,
    information: Floats,
    floor: Floats,
    excess: float,
) -> tuple[list[MissingTerm], float | None]:
    score = score.copy()
    found: list[MissingTerm] = []
    best = None
    while len(found) < settings.MOST_LISTED:
        blocks = np.arange(len(score)).reshape(-1, TRIAL_SHAPES)
        tests = [_test(score[b], information[np.ix_(b, b)], floor[b], excess) for b in blocks]
        index = int(np.argmin([log_p for log_p, _ in tests]))
        p_value = least_of(tried, np.exp(tests[index][0]))
        best = float(p_value) if best is None else best
        if p_value >= settings.SIGNIFICANCE:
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


def candidate_terms(setup: Setup, *, doubtful: bool = False) -> tuple[str, ...]:
    qubits = range(setup.qubits)
    graph = qubit_graph(len(qubits), (*setup.terms, *setup.gate_terms))
    pairs = [*graph.edges, *(pair for pair in pairwise(qubits) if not nx.has_path(graph, *pair))]
    if len(qubits) <= (settings.ALL_PAIRS_IF_POOR if doubtful else settings.ALL_PAIRS_QUBITS):
        pairs = list(combinations(qubits, 2))
    terms = [f"{axis}{qubit}" for qubit in qubits for axis in "XYZ"]
    terms += [
        f"{a}{min(pair)} {b}{max(pair)}" for pair in pairs for a, b in product("XYZ", repeat=2)
    ]
    free = set(setup.varying_terms)
    return tuple(term for term in dict.fromkeys([*terms, *setup.terms]) if term not in free)


def _shortlisted(fit: Fit, terms: tuple[str, ...]) -> tuple[tuple[str, ...], Quadratic]:
    """The terms with the steepest slopes, and the quadratic of the model with their shapes."""
    quadratic = fit.likelihood.trial_quadratic(fit.vector, terms)
    if len(terms) <= settings.SHORTLIST:
        return terms, quadratic
    size, matrix = fit.likelihood.unknowns.size, quadratic.information
    columns = np.arange(size, len(quadratic.score)).reshape(-1, TRIAL_SHAPES)
    gains = np.sum(quadratic.score[columns] ** 2 / (matrix.diagonal()[columns] + 1e-9), axis=1)
    best = np.sort(np.argsort(-gains)[: settings.SHORTLIST])
    kept = np.append(np.arange(size), columns[best])
    part = Quadratic(
        quadratic.point[kept], quadratic.cost, quadratic.score[kept], matrix[kept][:, kept]
    )
    return tuple(terms[index] for index in best), part


def _left_unexplained(fit: Fit, quadratic: Quadratic) -> tuple[Floats, Floats, Floats]:
    """The trial shapes' score and information once the model has adjusted, and the information
    below which a shape is indistinguishable from the model."""
    unknowns = fit.likelihood.unknowns
    size = unknowns.size
    matrix, factor = quadratic.information, stacked(fit.smoothed.prior)
    edge = matrix[:, size:].toarray() if sparse.issparse(matrix) else matrix[:, size:]
    coupling, own = factor.T @ edge[:size], edge[size:]
    solved = cholesky_plus_identity(sandwich(factor, matrix[:size, :size])).solve(coupling)
    at_zero = quadratic.score_at(np.zeros_like(quadratic.point))
    score = at_zero[size:] - solved.T @ (factor.T @ at_zero[:size])
    # A term too large to treat as linear must not pass for a finding either.
    return score, own - coupling.T @ solved, 1e-4 * own.diagonal() + unknowns.duration**2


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
    varies = whole - level > max(settings.CHANGING, 0.25 * whole)
    return float(min(steady - np.log(0.7), shaped - np.log(0.3), 0.0)), varies
