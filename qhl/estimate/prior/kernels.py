"""The shapes from which a function's prior is put together, as factors on spline coefficients."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qhl.estimate import settings
from qhl.estimate.prior.splines import Splines
from qhl.model.arrays import Floats


class Shapes(NamedTuple):
    """All of unit size, as (shape, coefficient, rank). A feature's first column is the pulse, jump
    or rise itself, and the others let it give; `odds` are those of having it. `flexible` allows any
    function, for use before the smoothness is known."""

    processes: Floats
    features: Floats
    odds: Floats
    flexible: Floats


@lru_cache(maxsize=8)
def shapes_on(splines: Splines) -> Shapes:
    position = splines.nodes / (splines.nodes[0] + splines.nodes[-1])
    count, distance = len(position), np.abs(position[:, None] - position)
    octaves = np.log2(settings.LONGEST * count / settings.SHORTEST)
    lengths = np.geomspace(settings.SHORTEST / count, settings.LONGEST, 2 + int(1.5 * abs(octaves)))
    kernels = [np.exp(-((distance / length) ** 2) / 2) for length in lengths]
    kernels += [_matern(distance / lengths[0]), np.exp(-distance)]  # rough from node to node
    fading = np.exp(-(position[:, None] + position) / settings.FADING - 2 * distance**2)
    turns = np.pi * np.geomspace(2, max(count / 2, 2), len(lengths))
    kernels += [fading * np.cos(turn * distance) for turn in turns]  # waves and ringing

    index, orders = np.arange(count), np.arange(4)
    weights = settings.FEATURE_FREEDOM**orders / np.sqrt(np.cumprod(np.maximum(2 * orders, 1)))
    pulses = [  # Hermite functions change a bump's place, width and skew
        np.polynomial.hermite.hermvander(x, 3) * np.exp(-(x**2) / 2)[:, None] * weights
        for width in 0.5 * 2.0 ** np.arange(max(1, int(np.log2(count / 2))))
        for x in (index - np.arange(0, count, max(0.5, width * 2 / 3))[:, None]) / width
    ]
    edge = settings.FEATURE_FREEDOM / 2  # an edge may cut a step
    jumps = [
        np.column_stack([index >= at, edge * (index == at), edge * (index == at - 1), 0 * index])
        for at in index[1:]
    ]
    rises = [  # a jump through a low-pass filter; the others move its onset and change its pace
        np.column_stack([1 - left, edge / lag * (x > 0) * left, edge * x * left, 0 * x])
        for lag in settings.RISE_LAGS
        for x in (index - index[:-2, None] - 0.5).clip(0) / lag
        for left in [np.exp(-x)]
    ]
    groups = (pulses, settings.PULSE_ODDS), (jumps, settings.JUMP_ODDS), (rises, settings.RISE_ODDS)
    return Shapes(
        splines.from_nodes @ np.array([root(kernel) for kernel in kernels]),
        splines.from_nodes @ np.array(pulses + jumps + rises),
        np.array([odds / len(group) for group, odds in groups for _ in group]),
        splines.from_nodes
        @ root(1 + _matern(4 * distance) + settings.ROUGHNESS * np.exp(-4 * distance)),
    )


def root(covariance: Floats) -> Floats:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0))


def _matern(distance: Floats) -> Floats:
    return (1 + np.sqrt(3) * distance) * np.exp(-np.sqrt(3) * distance)
