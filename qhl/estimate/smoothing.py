"""How smooth each unknown function is, as chosen by the data.

The prior of a function is a free straight line, plus one stationary Gaussian process, plus a few
local features: bursts, jumps and boxes. Their shapes and sizes maximise the marginal likelihood.
So a narrow pulse gets a feature of its own, and forces no roughness on the rest of the window.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr

from qhl.estimate.quadratic import Marginal, block_posterior
from qhl.estimate.shapes import Family, families, straight_line
from qhl.estimate.splines import Splines
from qhl.model.arrays import Floats

_MAX_FEATURES = 6
# The chance that a function with a clear slope also bends.
_BENDING = 0.99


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


class Scan(NamedTuple):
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


def choose_smoothing(marginal: Marginal, splines: Splines, widest: float) -> Smoothing:
    processes, features, with_boxes = families(splines)
    nothing = Component(np.zeros((len(splines.nodes), 0)), np.log(processes.absent))
    straight = Smoothing(widest * straight_line(splines), nothing, ())

    def with_process(smoothing: Smoothing) -> Smoothing:
        scan = scan_family(marginal, smoothing.factor(smoothing.process), processes, widest)
        process = _best(scan, 0.5) or nothing._replace(log_prior=np.log(scan.absent))
        return Smoothing(smoothing.line, process, smoothing.features)

    def with_features(smoothing: Smoothing, limit: int) -> Smoothing:
        smoothing = Smoothing(smoothing.line, smoothing.process, ())
        while len(smoothing.features) < limit:
            found = _best(scan_family(marginal, smoothing.factor(), features, widest), 0.8)
            if found is None:
                break
            # Boxes are many, so they are tried only where something was found.
            found = (
                _best(scan_family(marginal, smoothing.factor(), with_boxes, widest), 0.0) or found
            )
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


def scan_family(marginal: Marginal, base: Floats, family: Family, widest: float) -> Scan:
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
    return Scan(mean, covariance, shapes, sizes, variances, pulls, chances, np.log(priors), absent)


def _best(scan: Scan, needed: float) -> Component | None:
    if scan.chances.sum() < needed:
        return None
    shape, size = np.unravel_index(scan.chances.argmax(), scan.chances.shape)
    # Credit it with the neighbours that explain the data as well.
    spread = np.log(scan.chances.sum() / scan.chances.max())
    factor = scan.sizes[size] * scan.shapes[shape]
    norms = np.linalg.norm(factor, axis=0)
    return Component(factor[:, norms > 1e-9 * norms.max()], scan.log_priors[shape, size] + spread)
