"""The shapes from which a function's prior is put together, as factors on spline coefficients."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qhl.estimate.splines import Splines
from qhl.model.arrays import Floats

_FEATURE_RANK = 5
# The chances, before the data, that a function needs no process, and no further feature.
_NO_PROCESS = 0.8
_NO_FEATURE = 0.97


class Family(NamedTuple):
    """Prior factors (shape, coefficient, rank) of unit size, each one's chance before the data,
    and the chance that none is needed. A function that visibly changes may take one of the
    `bends`, at a size like that of its change."""

    shapes: Floats
    chances: Floats
    absent: float
    bends: Floats | None = None


@lru_cache(maxsize=8)
def flexible_factor(splines: Splines) -> Floats:
    """A prior of unit size that allows any function, for use before the smoothness is known."""
    position = _positions(splines)
    kernel = 1 + _matern(np.abs(position[:, None] - position) / 0.25)
    return splines.from_nodes @ _root(kernel, len(position))


def straight_line(splines: Splines) -> Floats:
    return splines.from_nodes @ np.vander(2 * _positions(splines) - 1, 2)


@lru_cache(maxsize=8)
def families(splines: Splines) -> tuple[Family, Family, Family]:
    """Stationary processes; bursts and jumps; and those with boxes too."""
    position = _positions(splines)
    count = len(position)
    distance = np.abs(position[:, None] - position)
    lengths = np.geomspace(1 / count, 0.7, 2 + int(2.2 * np.log(count)))
    kernels = [np.exp(-((distance / length) ** 2) / 2) for length in lengths]
    kernels += [_matern(distance / length) for length in lengths[2::3]]
    kernels += [np.exp(-distance), np.eye(count)]

    index = np.arange(count)
    rank = min(_FEATURE_RANK, count)
    bursts = []
    for width in 0.75 * 2.0 ** np.arange(max(1, int(np.log2(count / 3)))):
        for center in np.arange(0, count, max(1.0, width * 2 / 3)):
            # Hermite functions: a bump, and ever smaller changes to its place, width and shape.
            x = (index - center) / width
            orders = np.arange(rank)
            hermite = np.polynomial.hermite.hermvander(x, rank - 1) * np.exp(-(x**2) / 2)[:, None]
            bursts.append(hermite / np.sqrt(np.cumprod(np.maximum(2 * orders, 1))) * 0.5**orders)
    jumps = [_box(start, count, count, rank) for start in index[1:]]
    spans = np.unique(np.rint(np.geomspace(3, max(count / 2, 3), 14)).astype(int))
    boxes = [_box(start, start + span, count, rank) for span in spans for start in index[1:-span]]
    processes = [_root(kernel, count) for kernel in kernels]

    bends = np.zeros(len(processes))
    bends[: len(lengths)] = lengths >= min(0.25, lengths[-1])

    def family(absent: float, *groups: tuple[list[Floats], float]) -> Family:
        shapes = np.array([shape for group, _ in groups for shape in group])
        chances = np.array([share / len(group) for group, share in groups for _ in group])
        return Family(splines.from_nodes @ shapes, (1 - absent) * chances / chances.sum(), absent)

    return (
        family(_NO_PROCESS, (processes, 1))._replace(bends=bends / bends.sum()),
        family(_NO_FEATURE, (bursts, 6), (jumps, 1)),
        family(_NO_FEATURE, (bursts, 6), (jumps, 1), (boxes, 1)),
    )


def _box(start: int, stop: int, count: int, rank: int) -> Floats:
    """1 from node `start` to `stop`, with some freedom at each edge, which may cut a step."""
    box = np.zeros((count, rank))
    box[start:stop, 0] = 1
    edges = [start - 1, start] + [stop - 1, stop] * int(stop < count)
    for column, node in enumerate(edges[: rank - 1], 1):
        box[node, column] = 0.2
    return box


def _positions(splines: Splines) -> Floats:
    return splines.nodes / (splines.nodes[0] + splines.nodes[-1])


def _matern(distance: Floats) -> Floats:
    return (1 + np.sqrt(3) * distance) * np.exp(-np.sqrt(3) * distance)


def _root(kernel: Floats, rank: int) -> Floats:
    values, vectors = np.linalg.eigh(kernel)
    values = np.where(values > 1e-14 * values[-1], values, 0)
    return (vectors * np.sqrt(values))[:, -rank:]
