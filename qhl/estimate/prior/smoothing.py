"""The average over all smoothings of one unknown function.

A smoothing is a free constant, plus a stationary Gaussian process of some length and size, plus
any pulses and jumps. Each is a Gaussian prior f = F·u with u standard normal. If the data says
log L = p·f − ½ f·I·f, its weight is its prior chance times the evidence

    log Z = ½ p·F A⁻¹ Fᵀp − ½ log det A,   A = 1 + Fᵀ I F.

All processes and all single features are summed together. A feature that is more likely than not
then joins the constant, and the sum is taken again, for one more.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qhl.estimate import settings
from qhl.estimate.prior.kernels import Shapes, root
from qhl.model.arrays import Floats, Integers

_SIZES, _HEIGHTS = 14, 5  # points of the log-uniform grids
_LEAST_LOG = -60  # of a weight; numbers near underflow are slow


class Marginal(NamedTuple):
    """What the data says of one block b once the others are integrated out:
    log L = pull·b − ½ b·information·b. The unknowns `others` then follow as response·b."""

    information: Floats
    pull: Floats
    others: Integers
    response: Floats


@dataclass(frozen=True, eq=False)
class Smoothing:
    """Picks from the posterior over smoothings, as arrays with an entry for each. A pick has the
    first `kept` columns of `base`, a process, and a further feature of some height, or 0."""

    shapes: Shapes
    base: Floats
    kept: Integers
    process: Integers
    size: Floats
    feature: Integers
    height: Floats
    chances: Floats
    log_evidence: float

    def factors(self, picks: Integers | slice = slice(None)) -> Floats:
        """F in shape (pick, coefficient, rank)."""
        parts = (
            self.base * (np.arange(self.base.shape[1]) < self.kept[picks, None, None]),
            self.size[picks, None, None] * self.shapes.processes[self.process[picks]],
            self.height[picks, None, None] * self.shapes.features[self.feature[picks], :, :1],
        )
        return np.concatenate(parts, axis=2)

    def typical(self) -> Floats:
        """One F that stands for all, in a descent and while the other functions are judged."""
        varying = self.factors()[:, :, 1:]
        # A few remote chances of something large must not rule the average.
        power = np.sum(varying**2, axis=(1, 2))
        cap = np.quantile(power, 0.75, weights=self.chances, method="inverted_cdf")
        weights = self.chances * np.minimum(1, cap / power)
        columns = np.hstack(varying * np.sqrt(weights)[:, None, None])
        return np.hstack([self.base[:, :1], root(columns @ columns.T)])


def block_posterior(marginal: Marginal, factor: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean, a root of the covariance and log Z, for one F or a stack of them."""
    strengths, directions = np.linalg.eigh(factor.mT @ marginal.information @ factor)
    precision = 1 + np.maximum(strengths, 0)
    half = factor @ directions / np.sqrt(precision)[..., None, :]
    pulls = marginal.pull @ half
    return np.matvec(half, pulls), half, np.sum(pulls**2 - np.log(precision), axis=-1) / 2


def average_smoothings(
    marginal: Marginal, shapes: Shapes, level: float, usual: float, widest: float
) -> Smoothing:
    """`level` is the prior width of the constant. The other sizes grow rarer past `usual`, and end
    at `widest`."""
    base, log_prior = np.full((len(marginal.pull), 1), level), 0.0
    scans, widths = [], []
    for _ in range(settings.MOST_FEATURES):
        weights, peak, sizes, heights, odds = _scan(marginal, base, shapes, usual, widest)
        scans.append((weights, log_prior + peak, sizes, heights))
        widths.append(base.shape[1])
        by_feature = weights.sum(axis=0).sum(axis=0, dtype=float)
        if by_feature[1:].sum() < by_feature[0].sum():
            break
        height, feature = np.unravel_index(by_feature[1:].argmax(), by_feature[1:].shape)
        # The feature that is kept stands for all that explain the data as well.
        credit = by_feature[1:].sum() / by_feature[1:].max()
        log_prior += np.log(odds[height, feature] * credit)
        base = np.hstack([base, heights[height + 1] * shapes.features[feature]])
    tables, peaks, sizes, heights = map(np.array, zip(*scans, strict=True))
    # Evenly spaced quantiles of the weights: first of their sums over the features, then within.
    sums = (tables.sum(axis=-1) * np.exp(peaks - peaks.max())[:, None, None, None]).ravel()
    total = np.cumsum(sums)
    quantiles = (np.arange(settings.PICKS) + 0.5) / settings.PICKS * total[-1]
    rows = np.searchsorted(total, quantiles)
    within = np.cumsum(tables.reshape(len(sums), -1)[rows], axis=1, dtype=float)
    shares = 1 - (total[rows] - quantiles) / sums[rows]
    places = rows * within.shape[1] + np.argmax(within >= shares[:, None] * within[:, -1:], axis=1)
    places, repeats = np.unique(places, return_counts=True)
    depth, size, process, height, feature = np.unravel_index(places, tables.shape)
    return Smoothing(
        shapes, base, np.array(widths)[depth], process, sizes[depth, size], feature,
        heights[depth, height], repeats / settings.PICKS, float(peaks.max() + np.log(total[-1])),
    )  # fmt: skip


def _scan(
    marginal: Marginal, base: Floats, shapes: Shapes, usual: float, widest: float
) -> tuple[Floats, float, Floats, Floats, Floats]:
    """Weights (size, process, height, feature) on top of `base`; the log of their common factor;
    the sizes; the heights, of which the first is 0; and the prior odds (height, feature)."""
    mean, half, log_base = block_posterior(marginal, base)
    explained = marginal.information @ half
    information = marginal.information - explained @ explained.T
    pull = marginal.pull - marginal.information @ mean
    strengths, turns = np.linalg.eigh(shapes.processes.mT @ information @ shapes.processes)
    strengths, modes = np.maximum(strengths, 0), shapes.processes @ turns
    features = shapes.features[:, :, 0].T
    seen = information @ features
    own = np.sum(features * seen, axis=0)

    def grid(strength: float, count: int) -> tuple[Floats, Floats]:
        least = settings.FAINTEST / np.sqrt(max(strength, (4 * settings.FAINTEST / usual) ** 2))
        points = np.geomspace(least, max(widest, usual), count)
        chances = points / (usual**2 + points**2)
        return points, chances / chances.sum()

    sizes, size_chances = grid(strengths.max(), _SIZES)
    heights, height_chances = grid(own.max() / 4, _HEIGHTS)
    gains = 1 + sizes[:, None] ** 2 * strengths[:, None]  # (process, size, mode)
    variances, pulls = sizes[:, None] ** 2 / gains, (pull @ modes)[:, None]
    plain = np.sum(pulls**2 * variances - np.log(gains), axis=2).T[:, :, None] / 2
    plain += np.log(size_chances)[:, None, None]
    # What each process leaves of each feature's information and pull.
    overlaps = modes.mT @ seen
    left = np.maximum(own - variances @ overlaps**2, 0).transpose(1, 0, 2)[:, :, None]
    drawn = (pull @ features - (variances * pulls) @ overlaps).transpose(1, 0, 2)[:, :, None]
    # The tallest feature gains most. What the others lack of that is safe in single precision,
    # in which this large table is several times faster.
    gain = drawn**2 / 2 / (left + heights[-1] ** -2.0)
    tallest, shares = plain[..., None] + gain, (heights[:, None] / heights[-1]) ** 2
    peak, odds, single = tallest.max(), np.outer(height_chances, shapes.odds), np.float32
    free = 1 / (1 + single(left * heights[-1] ** 2) * single(shares))
    logs = single(tallest - peak) - single(gain) * single(1 - shares) * free
    weights = np.zeros((*plain.shape[:2], 1 + _HEIGHTS, len(own)), single)
    weights[:, :, 0, :1] = np.exp(plain - peak)
    weights[:, :, 1:] = np.exp(logs.clip(_LEAST_LOG)) * np.sqrt(free) * single(odds)
    return weights, float(log_base + peak), sizes, np.append(0, heights), odds
