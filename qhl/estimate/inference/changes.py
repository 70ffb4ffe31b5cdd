"""Whether a term changed between two results, in level or in shape."""

from typing import NamedTuple

import numpy as np
from scipy import special

from qhl.estimate.estimate import Estimate
from qhl.estimate.inference.posterior import BAND
from qhl.model.arrays import Floats

_WAVES = 8  # half periods over the window; a finer change shows at single times


class Sides(NamedTuple):
    """One result's linear functions of a term: their values and errors."""

    values: Floats
    stderr: Floats


def shapes_for(count: int) -> Floats:
    """Rows that give the mean, the value at each time, and the size of each wave."""
    middles = (np.arange(count) + 0.5) / count
    phases = np.pi * np.outer(np.arange(1, min(_WAVES, count - 1) + 1), middles)
    waves = np.vstack([np.cos(phases), np.sin(phases)])
    waves -= waves.mean(axis=1, keepdims=True)
    return np.vstack([np.full(count, 1 / count), np.eye(count), waves / count])


def seen_through(estimate: Estimate, term: str, times: Floats, shapes: Floats) -> Sides:
    """Only the difference from what was programmed is interpolated to the `times`."""
    row = estimate.terms.index(term)
    onto = np.array(
        [np.interp(times, estimate.times, unit) for unit in np.eye(len(estimate.times))]
    )
    weights, stderr = onto @ shapes.T, np.nan_to_num(estimate.stderr[row])
    programmed = estimate.experiment.setup().applied([term], times)[0]
    values = (estimate.values[row] - estimate.programmed[row]) @ weights + shapes @ programmed
    if estimate.posterior is None:  # errors may then be correlated in any way
        errors = stderr @ np.abs(weights)
    else:
        draws = np.nan_to_num(estimate.posterior.pool[:, row] - estimate.values[row]) @ weights
        errors = np.quantile(np.abs(draws), 0.95, axis=0) / BAND
        # The errors at single times are known exactly, which takes out most of the draws' scatter.
        errors *= np.sum(stderr @ onto) / (errors[1 : 1 + len(times)].sum() + 1e-300)
    errors[1 : 1 + len(times)] = stderr @ onto
    return Sides(values, errors)


def change_p_value(change: Floats, stderr: Floats, count: int) -> float:
    """Half of the false-alarm rate goes to the mean, and a quarter each to times and to waves."""
    floor = 1e-6 * stderr.max()  # a constant has no waves, nor any error in them
    tails = 2 * special.ndtr(-np.abs(change) / np.maximum(stderr, floor))
    groups = np.split(tails, [1, 1 + count])
    return float(
        min(1.0, *(w * len(g) * g.min() for w, g in zip((2, 4, 4), groups, strict=True) if len(g)))
    )
