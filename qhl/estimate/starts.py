"""Other places to start from, for when a search from zero ends in doubt."""

import numpy as np

from qhl.estimate.descent import Likelihood, descend
from qhl.estimate.priors import shared_prior
from qhl.estimate.quadratic import (
    stacked,
)
from qhl.model.arrays import Floats

_SCREENED_PHASE = 200.0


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
