"""From near an optimum to the optimum itself, with the smoothings that go with it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from qhl.estimate import settings
from qhl.estimate.kinds import Function
from qhl.estimate.prior.kernels import shapes_on
from qhl.estimate.prior.smoothing import Marginal, Smoothing, average_smoothings, block_posterior
from qhl.estimate.solve.descent import Goodness, Likelihood, descend
from qhl.estimate.solve.linear import Prior, Quadratic, gaussian, marginals
from qhl.estimate.unknowns import Unknowns
from qhl.model.arrays import Floats
from qhl.progress import stage

Kind = TypeVar("Kind", bound=Likelihood)


class Smoothed(NamedTuple):
    """A quadratic with its prior, and a marginal and perhaps a smoothing for each member."""

    quadratic: Quadratic
    prior: Prior
    marginals: list[Marginal]
    smoothings: dict[int, Smoothing]

    def covariance(self, first: Floats, second: Floats | None = None) -> Floats:
        """Between second·vector and first·vector, under the typical smoothings."""
        factor, precision, _ = gaussian(self.quadratic, self.prior)
        return (first if second is None else second) @ factor @ precision.solve(factor.T @ first.T)

    def fitted(self) -> float:
        """The effective number of unknowns."""
        pairs = zip(self.marginals, self.prior, strict=True)
        halves = ((block_posterior(own, factor)[1], own.information) for own, factor in pairs)
        return float(sum(np.sum(half * (matrix @ half)) for half, matrix in halves))


@dataclass(frozen=True, eq=False)
class Fit(Generic[Kind]):
    """An optimum. `failure` says how the descent ended if it did not converge."""

    likelihood: Kind
    smoothed: Smoothed
    vector: Floats
    goodness: Goodness
    failure: str | None

    @cached_property
    def cost(self) -> float:
        return self.likelihood.cost(self.vector)

    def rise(self, vector: Floats) -> float:
        """What a vector would cost above that, if the likelihood stayed quadratic."""
        quadratic, way = self.smoothed.quadratic, vector - self.vector
        return float(way @ (quadratic.information @ way - 2 * quadratic.score_at(self.vector)))

    def interval_ends(self) -> Floats:
        """Each named parameter CLEAR errors down and then up, with all else following."""
        unknowns = self.likelihood.unknowns
        own = np.eye(unknowns.size)[unknowns.free_size : unknowns.term_size]
        ways = self.smoothed.covariance(own, np.eye(unknowns.size)).T
        steps = settings.CLEAR * ways / np.sqrt(np.vecdot(own, ways))[:, None]
        return np.clip(self.vector + np.vstack([-steps, steps]), *unknowns.bounds.T)

    @property
    def in_doubt(self) -> bool:
        return bool(self.failure or self.goodness.doubtful)


def smooth_all(unknowns: Unknowns, quadratic: Quadratic, prior: Prior) -> Smoothed:
    """Each function's smoothings in turn, given the others' typical ones."""
    members = unknowns.members
    prior = [
        f if isinstance(m, Function) else m.prior() for m, f in zip(members, prior, strict=True)
    ]
    found, smoothings = [], {}
    squares = unknowns.coefficients(quadratic.point) ** 2
    usual = settings.USUAL * np.sqrt(squares.sum() / max(squares.size, 1) + unknowns.duration**-2)
    for index, marginal in enumerate(
        marginals(quadratic, prior, unknowns.blocks, range(len(prior)))
    ):
        # Kept for every member, the responses would fill a dense matrix.
        found.append(marginal._replace(others=np.zeros(0, dtype=int), response=np.zeros((0, 0))))
        if isinstance(member := members[index], Function):
            shapes = shapes_on(member.splines)
            smoothings[index] = average_smoothings(
                marginal, shapes, member.width, usual, unknowns.widest
            )
            prior[index] = smoothings[index].typical()
    return Smoothed(quadratic, prior, found, smoothings)


@stage("settling")
def settle(likelihood: Kind, vector: Floats, prior: Prior, aim: float = 0.0) -> Fit[Kind]:
    """Alternate between smoothing, descending and weighting the data, until none of them moves.
    By default the `aim` in χ² is loose, since the quadratic bridges the last of the way."""
    unknowns = likelihood.unknowns
    # Noise can mimic the effects that mix shots so well that their test needs fresh derivatives.
    bridge = 1.0 if unknowns.setup.learns_noise and not aim else settings.BRIDGE
    enough = 1 + settings.SETTLED * len(unknowns.setup.unknown_terms)
    aim, enough = aim or enough, max(aim, enough)
    likelihood = likelihood.reweighted(vector, 0.0)
    smoothed = smooth_all(unknowns, quadratic := likelihood.quadratic(vector), prior)
    for turn in range(1, settings.ROUNDS + 1):
        end = descend(likelihood, quadratic, smoothed.prior, aim, bridge=bridge)
        quadratic, vector = end.quadratic, end.best
        held = replace(quadratic, score=quadratic.score + end.force)
        if turn == 1 or end.force.any() or quadratic.cost != smoothed.quadratic.cost:
            smoothed = smooth_all(unknowns, held, smoothed.prior)
        updated = likelihood.reweighted(vector, fitted := smoothed.fitted())
        if (updated is likelihood and end.moves <= 1 and turn > 1) or turn == settings.ROUNDS:
            break
        if updated is not likelihood:
            likelihood, quadratic = updated, updated.quadratic(vector)
    goodness = likelihood.goodness(vector, fitted)
    # A standard error of a poor fit is larger, and so is the way that may be left.
    excess = max(1.0, (goodness.chi2 or 0) / max(goodness.dof, 1))
    return Fit(
        likelihood,
        smoothed,
        vector,
        goodness,
        None if end.remaining < enough * excess else end.stop,
    )


def deviance(fit: Fit, judge: Likelihood) -> float:
    """−2 log of the evidence around an optimum, over all smoothings, by the weights of `judge`."""
    quadratic, prior, found, smoothings = fit.smoothed
    factor, precision, whitened = gaussian(quadratic, prior)
    untypical = sum(
        smoothing.log_evidence - float(block_posterior(found[index], prior[index])[2])
        for index, smoothing in smoothings.items()
    )
    occam = float(whitened @ whitened) - 2 * untypical
    if (unknowns := fit.likelihood.unknowns).named:  # a flat prior would reward loose parameters
        (named, block), at = unknowns.named, len(unknowns.free_terms)
        precision = gaussian(quadratic, [*prior[:at], named.prior(1.0), *prior[at + 1 :]])[1]
        occam += named.remoteness(fit.vector[block])
    return judge.cost(fit.vector) + fit.rise(factor @ whitened) + occam + precision.log_determinant
