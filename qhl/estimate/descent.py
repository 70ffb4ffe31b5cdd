"""Damped Gauss-Newton descent on any likelihood, under a fixed prior."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy import linalg, optimize, sparse

from qhl.estimate.parameters import Parameters
from qhl.estimate.quadratic import (
    Cholesky,
    Prior,
    Quadratic,
    cholesky_plus_identity,
    sandwich,
    stacked,
)
from qhl.model.arrays import Floats


@dataclass(frozen=True, eq=False)
class Goodness:
    """How well the model fits. `chi2` is None if the data came without errors to judge by."""

    chi2: float | None
    dof: float
    p_value: float | None


def either(first: float, second: float) -> float:
    """The p-value of two tests together, in which the smaller counts double."""
    return min(first, second) * (2 - min(first, second))


class Likelihood(Protocol):
    """What an estimator must supply to share the fitting code."""

    @property
    def parameters(self) -> Parameters: ...

    @property
    def limits(self) -> tuple[Floats, Floats] | None:
        """(C, b), if the likelihood exists only where C·vector ≥ b."""

    def cost(self, vector: Floats) -> float:
        """−2 log L, up to a constant."""

    def quadratic(self, vector: Floats) -> Quadratic: ...

    def trial_quadratic(self, vector: Floats, terms: tuple[str, ...]) -> Quadratic:
        """The quadratic of `parameters.with_trials(terms)`."""

    def until(self, step: int, vector: Floats) -> Self:
        """The likelihood of the data up to this record time alone, good enough near `vector`."""

    def foreseen(self, vector: Floats, known: int, wanted: int) -> int:
        """The last record time, up to `wanted`, that a fit until `known` still roughly predicts."""

    def screening(self) -> Self:
        """A cheaper part of the data: what costs too much there costs too much in all of it."""

    def reweighted(self, vector: Floats, fitted: float) -> Self:
        """With weights that depend on the model updated, for `fitted` effective parameters.
        If nothing changes, itself."""

    def goodness(self, vector: Floats, fitted: float) -> Goodness: ...


@dataclass(frozen=True, eq=False)
class Descent:
    """Where a descent ended. `objective` includes the prior, and `moves` counts accepted steps."""

    quadratic: Quadratic
    best: Floats
    objective: float
    moves: int
    converged: bool


def descend(
    likelihood: Likelihood, quadratic: Quadratic, prior: Prior, tolerance: float, limit: int
) -> Descent:
    """Go on from `quadratic` until the optimum is within √tolerance standard errors."""
    factor = stacked(prior)
    metric = _step_metric(likelihood.parameters, factor)
    limits = likelihood.limits
    rows, floor = (limits[0] @ factor, limits[1]) if limits else (np.zeros((0, metric.shape[0])), 0)
    whitened: Floats | None = None
    objective, damping = np.inf, 0.0
    for moves in range(limit + 1):
        curvature = sandwich(factor, quadratic.information)
        newton = cholesky_plus_identity(curvature)
        target = _solve_within(
            newton, factor.T @ quadratic.score_at(0 * quadratic.point), rows, floor
        )
        distance = factor @ target - quadratic.point
        remaining = distance @ (quadratic.information @ distance)
        if whitened is not None:
            remaining += np.sum((target - whitened) ** 2)
        if remaining < tolerance:
            gain = 2 * quadratic.score @ distance - distance @ (quadratic.information @ distance)
            return Descent(
                quadratic, factor @ target, quadratic.cost - gain + target @ target, moves, True
            )
        if whitened is None:
            # The point may come from another prior: start from its nearest match under this one.
            pull = factor.T @ (quadratic.information @ quadratic.point)
            whitened = _solve_within(newton, pull, rows, floor)
            objective = likelihood.cost(factor @ whitened) + float(whitened @ whitened)
        if moves == limit:
            break
        gradient = factor.T @ quadratic.score_at(factor @ whitened) - whitened
        # With inexact derivatives, no step may help just short of the tolerance.
        near = remaining < 25 * tolerance
        for _ in range(3 if near else 12):
            damped = cholesky_plus_identity(curvature + damping * metric) if damping else newton
            step = _solve_within(damped, gradient, rows, floor - rows @ whitened)
            trial = whitened + step
            found = likelihood.cost(factor @ trial) + float(trial @ trial)
            if found < objective:
                break
            damping = max(4 * damping, (step @ gradient) / (step @ (metric @ step) + 1e-300) / 2)
        else:
            return Descent(quadratic, quadratic.point, objective, moves, near)
        # A step that gains far more than promised was too short.
        if limits is None and objective - found > 1.4 * (step @ gradient) > 0:
            further = likelihood.cost(factor @ (trial + step)) + np.sum((trial + step) ** 2)
            trial, found = (trial + step, further) if further < found else (trial, found)
        stalled = objective - found < tolerance / 20
        whitened, objective, damping = trial, found, damping / 8
        quadratic = likelihood.quadratic(factor @ whitened)
        if stalled:
            return Descent(quadratic, quadratic.point, objective, moves + 1, True)
    return Descent(quadratic, quadratic.point, objective, limit, False)


def _solve_within(curvature: Cholesky, pull: Floats, rows: Floats, floor: Floats | int) -> Floats:
    """The optimum of a quadratic where rows·x ≥ floor, through its small dual problem."""
    free = curvature.solve(pull)
    excess = floor - rows @ free
    if not (excess > 0).any():
        return free
    responses = curvature.solve(rows.T)
    gram = rows @ responses
    lower = np.linalg.cholesky(gram + 1e-9 * np.diag(gram.diagonal()))
    forces = optimize.nnls(lower.T, linalg.solve_triangular(lower, excess, lower=True))[0]
    return free + responses @ forces


def _step_metric(parameters: Parameters, factor: sparse.csr_array) -> sparse.csr_array:
    """The size of a step, as the phase that it adds over the window."""
    terms = parameters.blocks[: parameters.term_count]
    sizes = np.array([block.stop - block.start for block in terms], dtype=int)
    weights = np.repeat(parameters.duration**2 / sizes, sizes)
    weights = np.concatenate([weights, parameters.noise_spread**-2.0])
    return factor.T @ sparse.diags_array(weights) @ factor
