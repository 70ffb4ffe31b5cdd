"""The blind search: from a start at zero to the best fit, with the smoothing that goes with it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from scipy import sparse

from qhl.estimate.descent import Descent, Goodness, Likelihood, descend
from qhl.estimate.parameters import Parameters
from qhl.estimate.quadratic import (
    Marginal,
    Prior,
    Quadratic,
    block_posterior,
    cholesky_plus_identity,
    marginals,
    sandwich,
    stacked,
    submatrix,
)
from qhl.estimate.shapes import flexible_factor
from qhl.estimate.smoothing import Smoothing, choose_smoothing
from qhl.model.arrays import Floats

Kind = TypeVar("Kind", bound=Likelihood)

_MAX_ROUNDS = 8
_CLEAR_GAIN = 25.0
_SAMPLED_TERMS = 25
_SCREENED_PHASE = 200.0


@dataclass(frozen=True, eq=False)
class Fit(Generic[Kind]):
    """`fitted` is the effective number of parameters, and `marginals` has one for each block.
    `rivals` are other optima that the data likes about as well."""

    likelihood: Kind
    quadratic: Quadratic
    prior: Prior
    smoothings: tuple[Smoothing, ...]
    marginals: tuple[Marginal, ...]
    vector: Floats
    fitted: float
    goodness: Goodness
    converged: bool
    rivals: tuple["Fit[Kind]", ...] = ()


def deviance(fit: Fit, judge: Likelihood) -> float:
    """−2 log of the evidence for a fit and its smoothing, by the weights of `judge`."""
    factor = stacked(fit.prior)
    factorised = cholesky_plus_identity(sandwich(factor, fit.quadratic.information))
    whitened = factorised.solve(factor.T @ fit.quadratic.score_at(np.zeros_like(fit.vector)))
    choices = sum(smoothing.log_prior for smoothing in fit.smoothings)
    return (
        judge.cost(fit.vector)
        + float(whitened @ whitened)
        + factorised.log_determinant
        - 2 * choices
    )


def windows(first: int, last: int, growth: float) -> Iterator[int]:
    """Ever longer windows, ending with the whole record."""
    step = first
    while step * growth**0.5 < last:
        yield step
        step = max(step + 1, round(step * growth))
    yield last


def shared_prior(parameters: Parameters, size: float, *, steady: bool = False) -> Prior:
    """Every term of about this size, and of any shape unless `steady`."""
    shape = flexible_factor(parameters.splines)
    shape = np.ones((len(shape), 1)) if steady else shape
    return _completed(parameters, [size * shape] * len(parameters.experiment.learn), size)


def loose_prior(parameters: Parameters) -> Prior:
    """No smoothing at all."""
    free = parameters.widest * np.eye(len(parameters.splines.nodes))
    return _completed(parameters, [free] * len(parameters.experiment.learn), parameters.widest)


def grow(
    likelihood: Likelihood, vector: Floats, steps: Iterator[int], slack: float
) -> tuple[Floats, float]:
    """Fit ever longer windows, each from the last: over a short one the problem is nearly linear.

    A window only has to start the next, so it may stop short by `slack` in χ² per parameter.
    Returns the estimate, and the size of the terms that the evidence favours.
    """
    parameters = likelihood.parameters
    size = parameters.widest / 10
    known = 0
    for wanted in steps:
        while known < wanted:
            window, step = likelihood.until(wanted, vector), wanted
            if known:
                least = min(wanted, known + 1 + known // 16)
                step = max(least, window.foreseen(vector, known, wanted))
                window = window if step == wanted else likelihood.until(step, vector)
            quadratic = window.quadratic(vector)
            size = _favoured_size(quadratic, parameters, size)
            tolerance = 10.0 + slack * parameters.size
            prior = shared_prior(parameters, size)
            end = descend(window, quadratic, prior, tolerance, 12)
            for start in _off_saddles(end, parameters, size):
                other = descend(window, window.quadratic(start), prior, tolerance, 12)
                end = other if other.objective < end.objective - _CLEAR_GAIN else end
            vector = end.best
            known = step
    return vector, size


def _off_saddles(end: Descent, parameters: Parameters, size: float) -> Iterator[Floats]:
    """A term that shows only in second order has no slope at zero, so no descent leaves zero."""
    information = end.quadratic.information.diagonal()
    terms = parameters.blocks[: parameters.term_count]
    stuck = [block for block in terms if information[block].sum() * size**2 < 1e-4]
    if not stuck or len(terms) > _SAMPLED_TERMS:
        return
    random = np.random.default_rng(0)
    for _ in range(3):
        start = end.best.copy()
        for block in stuck:
            start[block] += size * random.choice([-0.7, 0.7])
        yield start


def choose_prior(
    parameters: Parameters, quadratic: Quadratic, prior: Prior
) -> tuple[Prior, tuple[Smoothing, ...]]:
    """Each function's smoothing in turn, given the others'. Constants are left free."""
    prior, smoothings = list(prior), []
    varying = range(len(parameters.experiment.learn))
    for index in range(len(varying), parameters.term_count):
        prior[index] = np.full((1, 1), parameters.widest)
    for index, marginal in enumerate(marginals(quadratic, prior, parameters.blocks, varying)):
        smoothings.append(choose_smoothing(marginal, parameters.splines, parameters.widest))
        prior[index] = smoothings[-1].factor()
    return prior, tuple(smoothings)


def refine(likelihood: Kind, vector: Floats, prior: Prior) -> Fit[Kind]:
    """Alternate between choosing each term's smoothing and descending, until neither moves."""
    parameters = likelihood.parameters
    blocks, fitted = parameters.blocks, 0.0
    likelihood = likelihood.reweighted(vector, fitted)
    quadratic = likelihood.quadratic(vector)
    for turn in range(_MAX_ROUNDS):
        prior, smoothings = choose_prior(parameters, quadratic, prior)
        # Within this distance the quadratic is as good as the likelihood, and the result uses it.
        end = descend(likelihood, quadratic, prior, 1 + parameters.term_count / 2, 25)
        quadratic = end.quadratic
        found = tuple(marginals(quadratic, prior, blocks, range(len(blocks))))
        fitted = sum(
            float(np.sum(block_posterior(marginal, factor)[1] * marginal.information))
            for marginal, factor in zip(found, prior, strict=True)
        )
        vector = end.best
        updated = likelihood.reweighted(vector, fitted)
        settled = end.moves <= 1 and (turn > 0 or not smoothings)
        if (updated is likelihood and (settled or turn >= 3)) or turn == _MAX_ROUNDS - 1:
            break
        if updated is not likelihood:
            likelihood, quadratic = updated, updated.quadratic(vector)
    goodness = likelihood.goodness(vector, fitted)
    return Fit(
        likelihood, quadratic, prior, smoothings, found, vector, fitted, goodness,
        end.converged,
    )  # fmt: skip


def screened_starts(likelihood: Likelihood, count: int, keep: int) -> list[Floats]:
    """The best of many constant Hamiltonians on all the data, up to the fastest that it resolves.

    Where the first record comes many periods late, no window is short enough to start from.
    """
    parameters, random = likelihood.parameters, np.random.default_rng(1)
    prior = shared_prior(parameters, parameters.widest, steady=True)
    spread = stacked(prior)[:, : parameters.term_count]
    # Each trial has to follow its whole phase, which sets how far the search can afford to go.
    largest = min(1.0, _SCREENED_PHASE / (parameters.widest * parameters.duration))
    draws = random.uniform(-1, 1, (count, parameters.term_count)) * random.uniform(
        0, largest, (count, 1)
    )
    best = sorted((spread @ draw for draw in draws), key=likelihood.cost)[: 3 * keep]
    ends = [descend(likelihood, likelihood.quadratic(start), prior, 1.0, 10) for start in best]
    return [end.best for end in sorted(ends, key=lambda end: end.objective)[:keep]]


def scattered_starts(likelihood: Likelihood, step: int, count: int, keep: int) -> list[Floats]:
    """The best distinct constant Hamiltonians on the first window, from seeded random starts.

    A start at zero fails where the first record comes late, or where zero is a saddle point.
    """
    parameters = likelihood.parameters
    window = likelihood.until(step, np.zeros(parameters.size))
    random = np.random.default_rng(0)
    span = float(parameters.times[step])
    largest = min(parameters.widest, 4 / span)
    prior = shared_prior(parameters, parameters.widest, steady=True)
    spread = stacked(prior)[:, : parameters.term_count] / parameters.widest
    ends = []
    for size in np.geomspace(largest / 10, largest, count):
        start = spread @ random.normal(0, size, parameters.term_count)
        ends.append(descend(window, window.quadratic(start), prior, 1.0, 15))
    kept: list[Floats] = []
    for end in sorted(ends, key=lambda end: end.objective):
        if all(np.abs(end.quadratic.point - other).max() * span > 0.3 for other in kept):
            kept.append(end.quadratic.point)
    return kept[:keep]


def _completed(parameters: Parameters, varying: Prior, size: float) -> Prior:
    sizes = [size] * len(parameters.experiment.constant) + list(parameters.noise_spread)
    return varying + [np.full((1, 1), spread) for spread in sizes]


def _favoured_size(quadratic: Quadratic, parameters: Parameters, start: float) -> float:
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
