"""Leakage, and detuning that differs from shot to shot: their sizes, and their bias."""

from typing import NamedTuple

import numpy as np
from scipy import special

from qhl.dynamics.channels import Channel
from qhl.estimate import settings
from qhl.estimate.inference.posterior import Curves
from qhl.estimate.likelihood.mixtures import Mixtures
from qhl.estimate.solve.linear import gaussian
from qhl.estimate.solve.settling import Fit
from qhl.model.arrays import Floats
from qhl.model.noise import LEAKAGE


class Effect(NamedTuple):
    """`pull` is the largest bias that it leaves in a term, in that term's standard errors."""

    channel: Channel
    size: float
    stderr: float
    pull: float


def mixed_shot_bias(fit: Fit, own: Curves, excess: float) -> tuple[list[Effect], Floats] | None:
    """The effects that are significant, and the rms bias of each curve from all of them.
    None if the problem is too large to tell."""
    unknowns = fit.likelihood.unknowns
    measured = unknowns.expected_noise.measured if unknowns.expected_noise else {}
    expected = {channel: value for channel, (value, _) in measured.items()}
    for _ in range(1 if measured else 2):  # the mixture suits a size near the one expected
        if (mixtures := fit.likelihood.mixtures(fit.vector, expected)) is None:
            return None
        sizes, covariance, chances, response = _sizes(fit, mixtures, excess)
        expected = dict(zip(mixtures.effects, chances * sizes, strict=True))
        if chances.max() < 0.5:
            break
    errors = np.sqrt(covariance.diagonal())
    slopes = (own.slopes @ response).reshape(*own.values.shape, -1)
    biases = slopes * sizes.clip(0)
    doubt = np.sum(slopes @ (covariance * np.sqrt(np.outer(chances, chances))) * slopes, axis=2)
    variance = (biases @ chances) ** 2 + biases**2 @ (chances * (1 - chances)) + doubt
    named = np.array(own.names) != ""
    pulls = np.abs(biases[named, -1] / own.stderr[named, -1:]).max(axis=0, initial=0)
    clear = len(sizes) * special.ndtr(-sizes / errors) < settings.POOR_FIT
    entries = zip(mixtures.effects, sizes.tolist(), errors.tolist(), pulls.tolist(), strict=True)
    return [Effect(*e) for e, shown in zip(entries, clear, strict=True) if shown], np.sqrt(variance)


def _sizes(fit: Fit, mixtures: Mixtures, excess: float) -> tuple[Floats, Floats, Floats, Floats]:
    """Their posterior mean and covariance, each effect's chance to be there at all, and how the
    unknowns follow a size.

    Calibration gives a prior where it can. Any other effect is either absent or of a vague size.
    """
    unknowns = fit.likelihood.unknowns
    measured = unknowns.expected_noise.measured if unknowns.expected_noise else {}
    factor, precision, _ = gaussian(fit.smoothed.quadratic, fit.smoothed.prior)
    response = -factor @ precision.solve(factor.T @ mixtures.coupling)
    information = (mixtures.information + mixtures.coupling.T @ response) / excess
    means, widths = np.transpose(
        [
            measured.get(effect)
            or (0.0, settings.USUAL_LEAKAGE if effect.kind == LEAKAGE else unknowns.duration**-2)
            for effect in mixtures.effects
        ]
    )
    widths = np.hypot(widths, settings.CALIBRATION_DOUBT * means)
    covariance = np.linalg.inv(information + np.diag(widths**-2.0))
    sizes = covariance @ (mixtures.score / excess + means / widths**2)
    errors = np.sqrt(covariance.diagonal())
    # The Bayes factor of a positive size against none.
    evidence = (
        np.log(2 * errors / widths) + special.log_ndtr(sizes / errors) + (sizes / errors) ** 2 / 2
    )
    chances = special.expit(evidence + np.log(settings.MIXTURE_ODDS))
    return (
        sizes,
        covariance,
        np.where([e in measured for e in mixtures.effects], 1, chances),
        response,
    )
