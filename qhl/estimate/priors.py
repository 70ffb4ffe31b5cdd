"""Priors on the whole vector of unknowns: plain ones for the search, and the data's own choice."""

import numpy as np
from scipy import sparse

from qhl.estimate.parameters import Parameters
from qhl.estimate.quadratic import (
    Prior,
    Quadratic,
    cholesky_plus_identity,
    marginals,
    sandwich,
    stacked,
    submatrix,
)
from qhl.estimate.shapes import flexible_factor
from qhl.estimate.smoothing import Smoothing, choose_smoothing

_SAMPLED_TERMS = 25


def shared_prior(parameters: Parameters, size: float, *, steady: bool = False) -> Prior:
    """Every term of about this size, and of any shape unless `steady`."""
    shape = flexible_factor(parameters.splines)
    shape = np.ones((len(shape), 1)) if steady else shape
    return _completed(parameters, [size * shape] * len(parameters.experiment.varying_terms), size)


def loose_prior(parameters: Parameters) -> Prior:
    """No smoothing at all."""
    free = parameters.widest * np.eye(len(parameters.splines.nodes))
    return _completed(
        parameters, [free] * len(parameters.experiment.varying_terms), parameters.widest
    )


def choose_prior(
    parameters: Parameters, quadratic: Quadratic, prior: Prior
) -> tuple[Prior, tuple[Smoothing, ...]]:
    """Each function's smoothing in turn, given the others'. Constants are left free."""
    prior, smoothings = list(prior), []
    varying = range(len(parameters.experiment.varying_terms))
    for index in range(len(varying), parameters.term_count):
        prior[index] = np.full((1, 1), parameters.widest)
    for index, marginal in enumerate(marginals(quadratic, prior, parameters.blocks, varying)):
        smoothings.append(choose_smoothing(marginal, parameters.splines, parameters.widest))
        prior[index] = smoothings[-1].factor()
    return prior, tuple(smoothings)


def _completed(parameters: Parameters, varying: Prior, size: float) -> Prior:
    sizes = [size] * len(parameters.experiment.constant) + list(parameters.noise_spread)
    return varying + [np.full((1, 1), spread) for spread in sizes]


def favoured_size(quadratic: Quadratic, parameters: Parameters, start: float) -> float:
    """Climb the evidence in factors of 2."""
    unit = stacked(shared_prior(parameters, 1.0))
    is_term = np.arange(parameters.size) < parameters.noise_part.start
    chosen = np.arange(parameters.size)
    if sparse.issparse(quadratic.information):
        # One number needs no more than a sample of the terms, with the others held where they are.
        terms = parameters.blocks[: parameters.term_count]
        sample = terms[:: max(1, len(terms) // _SAMPLED_TERMS)]
        chosen = np.concatenate([np.arange(block.start, block.stop) for block in sample])
    unit, is_term = unit[chosen][:, chosen], is_term[chosen]
    information = submatrix(quadratic.information, chosen)
    curvature = sandwich(unit, information)
    pull = unit.T @ (quadratic.score[chosen] + information @ quadratic.point[chosen])

    def evidence(size: float) -> float:
        scale = np.where(is_term, size, 1.0)
        factorised = cholesky_plus_identity(curvature * scale * scale[:, None])
        return float(scale * pull @ factorised.solve(scale * pull)) - factorised.log_determinant

    size, best = start, evidence(start)
    for ratio in (2.0, 0.5):
        while 0.2 / parameters.duration <= size * ratio <= parameters.widest:
            found = evidence(size * ratio)
            if found <= best:
                break
            size, best = size * ratio, found
        if size != start:
            break
    return size
