"""The blind search: from a start at zero to the best fit, with the smoothing that goes with it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from qhl.estimate.descent import Descent, Goodness, Likelihood, descend
from qhl.estimate.parameters import Parameters
from qhl.estimate.priors import choose_prior, favoured_size, shared_prior
from qhl.estimate.quadratic import (
    Marginal,
    Prior,
    Quadratic,
    block_posterior,
    cholesky_plus_identity,
    marginals,
    sandwich,
    stacked,
)
from qhl.estimate.smoothing import Smoothing
from qhl.model.arrays import Floats

Kind = TypeVar("Kind", bound=Likelihood)

_MAX_ROUNDS = 8
_CLEAR_GAIN = 25.0
_MOST_SADDLE_TERMS = 25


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
            size = favoured_size(quadratic, parameters, size)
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
    if not stuck or len(terms) > _MOST_SADDLE_TERMS:
        return
    random = np.random.default_rng(0)
    for _ in range(3):
        start = end.best.copy()
        for block in stuck:
            start[block] += size * random.choice([-0.7, 0.7])
        yield start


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
