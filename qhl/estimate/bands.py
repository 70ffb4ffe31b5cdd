"""Values and error bars at the output times, with the uncertainty of the smoothing itself."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from qhl.estimate.parameters import Parameters
from qhl.estimate.quadratic import Marginal, block_posterior
from qhl.estimate.shapes import families
from qhl.estimate.smoothing import Scan, Smoothing, scan_family
from qhl.estimate.splines import Splines
from qhl.model.arrays import Floats

_PICKS = 300


class _Mixture(NamedTuple):
    chances: Floats
    means: Floats  # (component, output)
    deviations: Floats


def output_times(parameters: Parameters) -> tuple[Floats, Floats]:
    """The step midpoints up to the last record, and each one's share of the window."""
    experiment, times = parameters.experiment, parameters.times
    if experiment.has_steps and experiment.dt / 2 < times[-1]:
        midpoints = experiment.midpoints[experiment.midpoints < times[-1]]
        return midpoints, np.full(len(midpoints), 1 / len(midpoints))
    return (times[1:] + times[:-1]) / 2, np.diff(times) / times[-1]


def term_posteriors(
    parameters: Parameters, marginals: Sequence[Marginal], smoothings: Sequence[Smoothing]
) -> tuple[Floats, Floats]:
    """Each term's difference and its variance, at each output time and then on average."""
    times, shares = output_times(parameters)
    outputs = parameters.splines.design(times).toarray()
    outputs = np.vstack([outputs, shares @ outputs])
    means, variances = np.zeros((2, parameters.term_count, len(outputs)))
    for index, marginal in enumerate(marginals[: parameters.term_count]):
        if index < len(smoothings):
            means[index], variances[index] = _averaged_posterior(
                marginal, smoothings[index], parameters.splines, parameters.widest, outputs
            )
        else:
            mean, covariance, _ = block_posterior(marginal, np.full((1, 1), parameters.widest))
            means[index], variances[index] = mean.item(), covariance.item()
    return means, variances


def _averaged_posterior(
    marginal: Marginal, smoothing: Smoothing, splines: Splines, widest: float, outputs: Floats
) -> tuple[Floats, Floats]:
    """Means and variances of outputs·coefficients, with the uncertainty of the smoothing itself.

    Each component in turn is averaged over its whole family, and so is one more feature, too weak
    to be chosen. The variance is that of a normal distribution with the same 95% band: the plain
    variance would be ruled by remote chances of a large hidden pulse.
    """
    processes, features, with_boxes = families(splines)
    turns = [(smoothing.process, processes), (None, features)]
    turns += [(feature, with_boxes) for feature in smoothing.features]
    mixtures = [
        _mixture(scan_family(marginal, smoothing.factor(part), family, widest), marginal, outputs)
        for part, family in turns
    ]
    best = outputs @ block_posterior(marginal, smoothing.factor())[0]
    value = best + sum(m.chances @ m.means - best for m in (mixtures[0], *mixtures[2:]))
    return value, (np.max([_half_width(m, value) for m in mixtures], axis=0) / 1.96) ** 2


def _mixture(scan: Scan, marginal: Marginal, outputs: Floats) -> _Mixture:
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
