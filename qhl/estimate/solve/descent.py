"""Damped Gauss-Newton descent on any likelihood, under a fixed prior."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol, Self

import numpy as np
from scipy import linalg, optimize, sparse

from qhl.dynamics.channels import Channel
from qhl.estimate import settings
from qhl.estimate.likelihood.mixtures import Mixtures
from qhl.estimate.solve.linear import (
    Cholesky,
    Matrix,
    Prior,
    Quadratic,
    cholesky_plus_identity,
    sandwich,
    stacked,
)
from qhl.estimate.unknowns import Unknowns
from qhl.model.arrays import Floats
from qhl.progress import stage

Stop = Literal["arrived", "stalled", "ran out of steps"]


class Goodness(NamedTuple):
    """`chi2` is None if the data came without errors to judge by. A fit is `doubtful` if it misses
    as a false optimum would. `test` says in words what gave the p-value."""

    chi2: float | None
    dof: float
    p_value: float | None
    doubtful: bool = False
    test: str = ""


class Limits(NamedTuple):
    """rows·vector ≥ floor."""

    rows: Matrix
    floor: Floats


class Likelihood(Protocol):
    """What a kind of data must supply to share the search and the inference."""

    @property
    def unknowns(self) -> Unknowns: ...

    @property
    def limits(self) -> Limits: ...

    def cost(self, vector: Floats) -> float:
        """−2 log L, up to a constant; infinite where the vector is not feasible."""

    def quadratic(self, vector: Floats) -> Quadratic: ...

    def trial_quadratic(self, vector: Floats, terms: tuple[str, ...]) -> Quadratic:
        """The quadratic of `unknowns.with_trials(terms)`."""

    def mixtures(
        self, vector: Floats, expected: Mapping[Channel, float], terms: tuple[str, ...] = ()
    ) -> Mixtures | None:
        """Of `unknowns.with_trials(terms)`, for sizes near those `expected`. None if too large."""

    def until(self, step: int, vector: Floats) -> "Likelihood":
        """The likelihood of the data up to this record time alone, good enough near `vector`."""

    def foreseen(self, vector: Floats, known: int, wanted: int) -> int:
        """The last record time, up to `wanted`, that a fit until `known` still roughly predicts."""

    def screening(self) -> "Likelihood":
        """A cheaper part of the data: what costs too much there costs too much in all of it."""

    def reweighted(self, vector: Floats, fitted: float) -> Self:
        """With weights that depend on the model updated, for `fitted` effective unknowns.
        If nothing changes, itself."""

    def goodness(self, vector: Floats, fitted: float) -> Goodness: ...


@dataclass(frozen=True, eq=False)
class Descent:
    """`objective` includes the prior, and `remaining` is the χ² that the quadratic still promises.
    `force` is the score with which the limits hold the optimum back."""

    quadratic: Quadratic
    best: Floats
    objective: float
    remaining: float
    force: Floats
    moves: int
    stop: Stop


def either(first: float, second: float) -> float:
    """The p-value of two tests together, in which the smaller counts double."""
    return min(first, second) * (2 - min(first, second))


def least_of(count: int, p_value: float) -> float:
    """The p-value of the smallest of this many."""
    return float(-np.expm1(count * np.log1p(-min(p_value, 1 - 1e-9))))


def chi2_text(subject: str, chi2: float, dof: float) -> str:
    return f"{subject}, χ²/dof = {chi2:,.0f}/{dof:,.0f}"


def box_limits(bounds: Floats) -> Limits:
    """From each entry's least and most."""
    entry, side = np.nonzero(np.isfinite(bounds))
    place, signs = (np.arange(len(entry)), entry), 1.0 - 2 * side
    rows = sparse.csr_array((signs, place), shape=(len(entry), len(bounds)))
    return Limits(rows, signs * bounds[entry, side])


def descend(
    likelihood: Likelihood,
    quadratic: Quadratic,
    prior: Prior,
    aim: float,
    center: Floats | float = 0.0,
    bar: float = np.inf,
    bridge: float = settings.BRIDGE,
) -> Descent:
    """Go on from `quadratic` until the optimum is within √aim standard errors.

    With vector = center + F·u, a step solves (1 + FᵀIF + λ·FᵀMF)·δu = Fᵀ·score − u within the
    limits. M measures it in the unknowns' own scales, and λ grows until the objective falls.
    It gives up on getting below the cost `bar` once its pace shows that it will not. From up
    to `bridge` times the aim it may end on the quadratic, if the cost there agrees.
    """
    unknowns, limits, factor = likelihood.unknowns, likelihood.limits, stacked(prior)
    metric = sandwich(factor, sparse.diags_array(unknowns.scales**-2.0).tocsr())
    center = center + np.zeros(unknowns.size)
    rows, floor, damping, moves = limits.rows @ factor, limits.floor - limits.rows @ center, 0.0, 0
    whitened: Floats | None = None
    costs = deque([np.inf], settings.PACE_MOVES + 1)
    while True:
        curvature = sandwich(factor, quadratic.information)
        newton = cholesky_plus_identity(curvature)
        pull = factor.T @ quadratic.score_at(center)
        target, forces = _solve_within(newton, pull, rows, floor)
        best, force = center + factor @ target, limits.rows.T @ forces
        way = best - quadratic.point
        remaining = float(way @ (quadratic.information @ way))
        objective = quadratic.cost - 2 * quadratic.score @ way + remaining + target @ target
        remaining += 0.0 if whitened is None else float(np.sum((target - whitened) ** 2))
        if remaining < aim:
            # What the data leaves open may lie along a curve, from which a straight step strays.
            best = quadratic.point if unknowns.named else best
            return Descent(quadratic, best, objective, remaining, force, moves, "arrived")
        if remaining < bridge * aim and not unknowns.named:
            # A cost is far cheaper than new derivatives, and shows whether these still hold.
            miss = abs(likelihood.cost(best) + target @ target - objective)
            if miss < aim / 2:
                return Descent(quadratic, best, objective, miss, force, moves, "arrived")
        costs.append(quadratic.cost)
        if 0 < settings.CATCHING_UP * (costs[0] - costs[-1]) < costs[-1] - bar:
            return Descent(
                quadratic, quadratic.point, objective, remaining, force, moves, "stalled"
            )
        if whitened is None:
            # The point may come from another prior: start from its nearest match under this one.
            # Named parameters stay, since one that the data leaves open may not move on its own.
            stiff = (
                quadratic.information + sparse.diags_array(_held(unknowns))
                if unknowns.named
                else quadratic.information
            )
            match = cholesky_plus_identity(sandwich(factor, stiff)) if unknowns.named else newton
            nearest = factor.T @ (stiff @ (quadratic.point - center))
            whitened = _solve_within(match, nearest, rows, floor)[0]
            reached = likelihood.cost(center + factor @ whitened) + float(whitened @ whitened)
        gradient = factor.T @ quadratic.score_at(center + factor @ whitened) - whitened
        for _ in range(settings.SHORTENINGS * (moves < settings.MOVES)):
            damped = cholesky_plus_identity(curvature + damping * metric) if damping else newton
            step = _solve_within(damped, gradient, rows, floor - rows @ whitened)[0]
            stride = np.abs(factor @ step)[: unknowns.free_size].max(initial=0) / unknowns.widest
            trial = whitened + step / max(1, stride / settings.STRIDE)
            found = likelihood.cost(center + factor @ trial) + float(trial @ trial)
            if found < reached:
                break
            damping = max(4 * damping, (step @ gradient) / (step @ (metric @ step) + 1e-300) / 2)
        else:
            trial, found = whitened, reached  # the slope may only have been stale at the match
        if found == reached and (moves or not settings.MOVES):
            stop: Stop = "stalled" if moves < settings.MOVES else "ran out of steps"
            return Descent(quadratic, quadratic.point, reached, remaining, force, moves, stop)
        # Outer products overstate the curvature far from the optimum, and the steps then crawl.
        while not damping and reached - found > settings.CRAWL * (trial - whitened) @ gradient > 0:
            further, stride = 2 * trial - whitened, 2 * stride
            if stride > settings.STRIDE or (rows @ further < floor).any():
                break
            if (beyond := likelihood.cost(center + factor @ further) + further @ further) >= found:
                break
            trial, found = further, float(beyond)
        whitened, reached, damping, moves = trial, found, damping / 8, moves + 1
        with stage(f"step {moves + 1}"):
            quadratic = likelihood.quadratic(center + factor @ whitened)


def _held(unknowns: Unknowns) -> Floats:
    """A stiffness that keeps named parameters where they are."""
    stiffness = np.zeros(unknowns.size)
    if unknowns.named:
        stiffness[unknowns.named[1]] = (settings.FLAT / unknowns.named[0].reaches) ** 2
    return stiffness


def _solve_within(
    curvature: Cholesky, pull: Floats, rows: Matrix, floor: Floats
) -> tuple[Floats, Floats]:
    """The optimum of a quadratic where rows·x ≥ floor, and the force of each row. The small dual
    problem takes in only the rows that were crossed."""
    found = free = curvature.solve(pull)
    forces, active = np.zeros(len(floor)), np.zeros(len(floor), dtype=bool)
    while (crossed := (rows @ found < floor) & ~active).any():
        active |= crossed
        own = rows[active].toarray() if sparse.issparse(rows) else rows[active]
        responses = curvature.solve(own.T)
        gram = own @ responses
        lower = np.linalg.cholesky(gram + 1e-9 * np.diag(gram.diagonal()))
        excess = linalg.solve_triangular(lower, floor[active] - own @ free, lower=True)
        forces[active] = optimize.nnls(lower.T, excess, maxiter=100 * len(own))[0]
        found = free + responses @ forces[active]
    return found, forces
