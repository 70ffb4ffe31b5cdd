"""How smooth each unknown function is, as chosen by the data.

The prior of a function is a free straight line, plus one stationary Gaussian process, plus a few
local features: bursts, jumps and boxes. Their shapes and sizes maximise the marginal likelihood.
So a narrow pulse gets a feature of its own, and forces no roughness on the rest of the window.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr

from qhl.estimate.quadratic import Marginal, block_posterior
from qhl.estimate.splines import Splines
from qhl.model.arrays import Floats

_MAX_FEATURES = 6
_FEATURE_RANK = 5
_PICKS = 300
# The chances, before the data, that a function needs no process, and no further feature.
_NO_PROCESS = 0.8
_NO_FEATURE = 0.97
# The chance that a function with a clear slope also bends.
_BENDING = 0.99


class Family(NamedTuple):
    """Prior factors (shape, coefficient, rank) of unit size, each one's chance before the data,
    and the chance that none is needed. A function that visibly changes may take one of the
    `bends`, at a size like that of its change."""

    shapes: Floats
    chances: Floats
    absent: float
    bends: Floats | None = None


class Component(NamedTuple):
    factor: Floats
    log_prior: float


@dataclass(frozen=True, eq=False)
class Smoothing:
    line: Floats
    process: Component
    features: tuple[Component, ...]

    def factor(self, without: Component | None = None) -> Floats:
        parts = [part.factor for part in (self.process, *self.features) if part is not without]
        return np.hstack([self.line, *parts])

    @property
    def log_prior(self) -> float:
        return sum(part.log_prior for part in (self.process, *self.features))


class _Scan(NamedTuple):
    """The posterior over a family's shapes and sizes, given the other components."""

    base_mean: Floats
    base_covariance: Floats
    shapes: Floats  # (shape, coefficient, rank), turned so that the data sees them independently
    sizes: Floats
    variances: Floats  # (shape, size, rank)
    pulls: Floats  # (shape, rank)
    chances: Floats  # (shape, size); what they lack of 1 is the chance of no component
    log_priors: Floats  # (shape, size)
    absent: float


class _Mixture(NamedTuple):
    chances: Floats
    means: Floats  # (component, output)
    deviations: Floats


def choose_smoothing(marginal: Marginal, splines: Splines, widest: float) -> Smoothing:
    processes, features, with_boxes = _families(splines)
    nothing = Component(np.zeros((len(splines.nodes), 0)), np.log(processes.absent))
    straight = Smoothing(widest * _line(splines), nothing, ())

    def with_process(smoothing: Smoothing) -> Smoothing:
        scan = _scan(marginal, smoothing.factor(smoothing.process), processes, widest)
        process = _best(scan, 0.5) or nothing._replace(log_prior=np.log(scan.absent))
        return Smoothing(smoothing.line, process, smoothing.features)

    def with_features(smoothing: Smoothing, limit: int) -> Smoothing:
        smoothing = Smoothing(smoothing.line, smoothing.process, ())
        while len(smoothing.features) < limit:
            found = _best(_scan(marginal, smoothing.factor(), features, widest), 0.8)
            if found is None:
                break
            # Boxes are many, so they are tried only where something was found.
            found = _best(_scan(marginal, smoothing.factor(), with_boxes, widest), 0.0) or found
            smoothing = Smoothing(smoothing.line, smoothing.process, (*smoothing.features, found))
        return smoothing

    # A rough process can hide a pulse, and bursts can imitate a wave, so both get to go first.
    candidates = [with_process(straight)]
    starts = [with_features(candidates[0], _MAX_FEATURES)]
    if candidates[0].process.factor.size:
        greedy = with_features(straight, 3).features
        starts += [Smoothing(straight.line, nothing, greedy[: k + 1]) for k in range(len(greedy))]
    for start in starts:
        if start.features:
            candidates.append(with_features(with_process(start), _MAX_FEATURES))
    best = max(candidates, key=lambda s: block_posterior(marginal, s.factor())[2] + s.log_prior)
    return with_process(best) if best.features else best


def averaged_posterior(
    marginal: Marginal, smoothing: Smoothing, splines: Splines, widest: float, outputs: Floats
) -> tuple[Floats, Floats]:
    """Means and variances of outputs·coefficients, with the uncertainty of the smoothing itself.

    Each component in turn is averaged over its whole family, and so is one more feature, too weak
    to be chosen. The variance is that of a normal distribution with the same 95% band: the plain
    variance would be ruled by remote chances of a large hidden pulse.
    """
    processes, features, with_boxes = _families(splines)
    turns = [(smoothing.process, processes), (None, features)]
    turns += [(feature, with_boxes) for feature in smoothing.features]
    mixtures = [
        _mixture(_scan(marginal, smoothing.factor(part), family, widest), marginal, outputs)
        for part, family in turns
    ]
    best = outputs @ block_posterior(marginal, smoothing.factor())[0]
    value = best + sum(m.chances @ m.means - best for m in (mixtures[0], *mixtures[2:]))
    return value, (np.max([_half_width(m, value) for m in mixtures], axis=0) / 1.96) ** 2


@lru_cache(maxsize=8)
def flexible_factor(splines: Splines) -> Floats:
    """A prior of unit size that allows any function, for use before the smoothness is known."""
    position = _positions(splines)
    kernel = 1 + _matern(np.abs(position[:, None] - position) / 0.25)
    return splines.from_nodes @ _root(kernel, len(position))


def _positions(splines: Splines) -> Floats:
    return splines.nodes / (splines.nodes[0] + splines.nodes[-1])


def _line(splines: Splines) -> Floats:
    return splines.from_nodes @ np.vander(2 * _positions(splines) - 1, 2)


def _matern(distance: Floats) -> Floats:
    return (1 + np.sqrt(3) * distance) * np.exp(-np.sqrt(3) * distance)


def _root(kernel: Floats, rank: int) -> Floats:
    values, vectors = np.linalg.eigh(kernel)
    values = np.where(values > 1e-14 * values[-1], values, 0)
    return (vectors * np.sqrt(values))[:, -rank:]


@lru_cache(maxsize=8)
def _families(splines: Splines) -> tuple[Family, Family, Family]:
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


def _scan(marginal: Marginal, base: Floats, family: Family, widest: float) -> _Scan:
    mean, covariance, _ = block_posterior(marginal, base)
    information = marginal.information - marginal.information @ covariance @ marginal.information
    pull = marginal.pull - marginal.information @ mean
    strengths, turns = np.linalg.eigh(family.shapes.mT @ information @ family.shapes)
    strengths = np.maximum(strengths, 0)
    shapes = family.shapes @ turns
    pulls = pull @ shapes
    # Sizes are log-uniform, from what the data could only just see up to the widest.
    least = min(1.5 / np.sqrt(strengths.max() + 1e-300), widest / 4)
    sizes = np.geomspace(least, widest, 2 + int(2.5 * np.log(widest / least)))
    gain = 1 + sizes[:, None] ** 2 * strengths[:, None, :]
    variances = sizes[:, None] ** 2 / gain
    evidence = np.sum(pulls[:, None, :] ** 2 * variances - np.log(gain), axis=2) / 2
    priors, absent = np.outer(family.chances, np.full(len(sizes), 1 / len(sizes))), family.absent
    if family.bends is not None:
        # Being exactly straight is likely for a constant, and unlikely for what clearly changes.
        # Otherwise the band would follow a straight line into times that the data hardly sees.
        slope = np.linalg.pinv(base[:, :2] / widest)[0]
        change, error = abs(slope @ mean), np.sqrt(abs(slope @ covariance @ slope))
        share = _BENDING * ndtr(change / (error + 1e-12 * widest) - 4)
        near = np.exp(-(np.log(sizes / max(change, least)) ** 2) / 2) + 1e-300
        priors = (1 - share) * priors + share * np.outer(family.bends, near / near.sum())
        absent *= 1 - share
    evidence += np.log(priors)
    chances = np.exp(evidence - np.logaddexp(logsumexp(evidence), np.log(absent)))
    return _Scan(mean, covariance, shapes, sizes, variances, pulls, chances, np.log(priors), absent)


def _best(scan: _Scan, needed: float) -> Component | None:
    if scan.chances.sum() < needed:
        return None
    shape, size = np.unravel_index(scan.chances.argmax(), scan.chances.shape)
    # Credit it with the neighbours that explain the data as well.
    spread = np.log(scan.chances.sum() / scan.chances.max())
    factor = scan.sizes[size] * scan.shapes[shape]
    norms = np.linalg.norm(factor, axis=0)
    return Component(factor[:, norms > 1e-9 * norms.max()], scan.log_priors[shape, size] + spread)


def _mixture(scan: _Scan, marginal: Marginal, outputs: Floats) -> _Mixture:
    # Evenly spaced quantiles stand for the many members, each with an equal share of the chance.
    cumulative = np.cumsum(scan.chances)
    picks = np.searchsorted(cumulative, (np.arange(_PICKS) + 0.5) / _PICKS * cumulative[-1])
    picks, repeats = np.unique(picks, return_counts=True)
    shape, size = np.unravel_index(picks, scan.chances.shape)
    # The other components give way to whatever this one explains.
    unexplained = outputs - outputs @ scan.base_covariance @ marginal.information
    effects = unexplained @ scan.shapes[shape]
    variances = scan.variances[shape, size][:, :, None]
    shifts = (effects @ (variances * scan.pulls[shape][:, :, None]))[:, :, 0]
    spreads = (effects**2 @ variances)[:, :, 0]
    base = np.sum(outputs @ scan.base_covariance * outputs, axis=1)
    chances = np.append(repeats / _PICKS * cumulative[-1], max(0.0, 1 - cumulative[-1]))
    without = ((0, 1), (0, 0))
    return _Mixture(
        chances / chances.sum(),
        outputs @ scan.base_mean + np.pad(shifts, without),
        np.sqrt(base + np.pad(spreads, without)),
    )


def _half_width(mixture: _Mixture, center: Floats) -> Floats:
    """Of the interval around `center` that holds 95% of each output's mixture."""
    offsets = mixture.means - center
    low = mixture.deviations.min(axis=0)
    high = np.sqrt(20 * mixture.chances @ (offsets**2 + mixture.deviations**2))  # Chebyshev
    for _ in range(10):
        width = np.sqrt(low * high)
        tails = sum(ndtr((sign * offsets - width) / mixture.deviations) for sign in (1, -1))
        too_narrow = mixture.chances @ tails > 0.05
        low, high = np.where(too_narrow, width, low), np.where(too_narrow, high, width)
    return np.sqrt(low * high)
