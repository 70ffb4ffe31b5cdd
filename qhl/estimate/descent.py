"""Damped Gauss-Newton descent on any likelihood, under a fixed prior."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy import sparse

from qhl.estimate.parameters import Parameters
from qhl.estimate.quadratic import Prior, Quadratic, cholesky_plus_identity, sandwich, stacked
from qhl.model.arrays import Floats


@dataclass(frozen=True, eq=False)
class Goodness:
    """How well the model fits. `chi2` is None if the data came without errors to judge by."""

    chi2: float | None
    dof: float
    p_value: float | None


class Likelihood(Protocol):
    """What an estimator must supply to share the fitting code."""

    @property
    def parameters(self) -> Parameters: ...

    def cost(self, vector: Floats) -> float:
        """−2 log L, up to a constant."""

    def quadratic(self, vector: Floats) -> Quadratic: ...

    def until(self, step: int) -> Self:
        """The likelihood of the data up to this record time alone."""

    def reweighted(self, vector: Floats, fitted: float) -> Self:
        """With weights that depend on the model updated, for `fitted` effective parameters.
        If nothing changes, itself."""

    def goodness(self, vector: Floats, fitted: float) -> Goodness: ...


@dataclass(frozen=True, eq=False)
class Descent:
    """Where a descent ended. `objective` includes the prior, and `moves` counts accepted steps."""

    quadratic: Quadratic
    objective: float
    moves: int
    converged: bool


def descend(
    likelihood: Likelihood, quadratic: Quadratic, prior: Prior, tolerance: float, limit: int
) -> Descent:
    """Go on from `quadratic` until the optimum is within √tolerance standard errors."""
    factor = stacked(prior)
    metric = _step_metric(likelihood.parameters, factor)
    whitened: Floats | None = None
    objective, damping = np.inf, 0.0
    for moves in range(limit + 1):
        curvature = sandwich(factor, quadratic.information)
        newton = cholesky_plus_identity(curvature)
        target = newton.solve(factor.T @ quadratic.score_at(np.zeros_like(quadratic.point)))
        distance = factor @ target - quadratic.point
        remaining = distance @ (quadratic.information @ distance)
        if whitened is not None:
            remaining += np.sum((target - whitened) ** 2)
        if remaining < tolerance:
            gain = 2 * quadratic.score @ distance - distance @ (quadratic.information @ distance)
            return Descent(quadratic, quadratic.cost - gain + target @ target, moves, True)
        if whitened is None:
            # The point may come from another prior: start from its nearest match under this one.
            whitened = newton.solve(factor.T @ (quadratic.information @ quadratic.point))
            objective = likelihood.cost(factor @ whitened) + whitened @ whitened
        if moves == limit:
            break
        gradient = factor.T @ quadratic.score_at(factor @ whitened) - whitened
        for _ in range(12):
            damped = cholesky_plus_identity(curvature + damping * metric) if damping else newton
            step = damped.solve(gradient)
            trial = whitened + step
            found = likelihood.cost(factor @ trial) + trial @ trial
            if found < objective:
                break
            damping = max(4 * damping, (step @ gradient) / (step @ (metric @ step) + 1e-300) / 2)
        else:
            # No step helps. With inexact derivatives that happens just short of the tolerance.
            return Descent(quadratic, objective, moves, remaining < 25 * tolerance)
        stalled = objective - found < tolerance / 20
        whitened, objective, damping = trial, found, damping / 8
        quadratic = likelihood.quadratic(factor @ whitened)
        if stalled:
            return Descent(quadratic, objective, moves + 1, True)
    return Descent(quadratic, objective, limit, False)


def _step_metric(parameters: Parameters, factor: sparse.csr_array) -> sparse.csr_array:
    """The size of a step, as the phase that it adds over the window."""
    terms = parameters.blocks[: parameters.term_count]
    sizes = np.array([block.stop - block.start for block in terms], dtype=int)
    weights = np.repeat(parameters.duration**2 / sizes, sizes)
    weights = np.concatenate([weights, parameters.noise_spread**-2.0])
    return factor.T @ sparse.diags_array(weights) @ factor
