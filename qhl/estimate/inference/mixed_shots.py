"""Leakage, and detuning that differs from shot to shot: their sizes, and their bias."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from qhl.dynamics.channels import Channel
from qhl.estimate import settings
from qhl.estimate.inference.posterior import Curves
from qhl.estimate.likelihood.mixtures import Mixtures
from qhl.estimate.solve.linear import gaussian
from qhl.estimate.solve.settling import Fit, smooth_all
from qhl.model.arrays import Floats
from qhl.model.noise import LEAKAGE

_LIKELY = 0.5


class Effect(NamedTuple):
    """`pull` is the largest bias that it leaves in a term, in that term's standard errors."""

    channel: Channel
    size: float
    stderr: float
    pull: float


class Sizes(NamedTuple):
    """The effects' posterior mean and covariance, each one's chance to be there at all, and how
    the unknowns follow a size."""

    mixtures: Mixtures
    sizes: Floats
    covariance: Floats
    chances: Floats
    response: Floats


class Bias(NamedTuple):
    """The significant `effects`, and the fit with the bias of all taken out. That is a first-order
    correction by a rough model, so each curve's `doubt` is as large as the correction itself."""

    effects: list[Effect]
    corrected: Fit
    doubt: Floats


def mixed_shot_bias(fit: Fit, own: Curves, excess: float) -> Bias | None:
    """None if the problem is too large to tell."""
    if (found := mixture_sizes(fit, excess)) is None:
        return None
    mixtures, sizes, covariance, chances, response = found
    errors = np.sqrt(covariance.diagonal())
    slopes = (own.slopes @ response).reshape(*own.values.shape, -1)
    known = mixtures.known
    biases = slopes * (np.abs(sizes.clip(0) - known) + settings.WEIGHTS_DOUBT * known)
    doubt = np.sum(slopes @ (covariance * np.sqrt(np.outer(chances, chances))) * slopes, axis=2)
    variance = (biases @ chances) ** 2 + biases**2 @ (chances * (1 - chances)) + doubt
    named = np.array(own.names) != ""
    pulls = np.abs(biases[named, -1] / own.stderr[named, -1:]).max(axis=0, initial=0)
    clear = (
        fit.likelihood.unknowns.parts * len(sizes) * special.ndtr(-sizes / errors)
        < settings.POOR_FIT
    )
    entries = zip(mixtures.effects, sizes.tolist(), errors.tolist(), pulls.tolist(), strict=True)
    effects = [Effect(*entry) for entry, shown in zip(entries, clear, strict=True) if shown]
    likely, quadratic = chances * (sizes.clip(0) - known), fit.smoothed.quadratic
    # A first-order correction of a radian means nothing, so it is left to the error bars.
    phase = (
        np.abs((slopes @ likely)[[t.kind == "term" for t in own.targets], -1]).max(initial=0)
        * fit.likelihood.unknowns.duration
    )
    if chances.max() > _LIKELY and phase < settings.LOST_PHASE:
        net = replace(quadratic, score=quadratic.score - mixtures.coupling @ likely)
        smoothed = smooth_all(fit.likelihood.unknowns, net, fit.smoothed.prior)
        fit = replace(fit, smoothed=smoothed, vector=fit.vector + response @ likely)
    return Bias(effects, fit, np.sqrt(variance))


def mixture_sizes(fit: Fit, excess: float, terms: tuple[str, ...] = ()) -> Sizes | None:
    """With the coupling to the trial shapes of `terms` too."""
    fit = getattr(fit.likelihood, "coarse", None) or fit
    noise = fit.likelihood.unknowns.expected_noise
    expected = {channel: entry[0] for channel, entry in (noise.measured if noise else {}).items()}
    for _ in range(1 if expected else 2):  # the mixture suits a size near the one expected
        if (mixtures := fit.likelihood.mixtures(fit.vector, expected, terms)) is None:
            return None
        found = _sizes(fit, mixtures, excess)
        expected = dict(zip(mixtures.effects, found.chances * found.sizes, strict=True))
        if found.chances.max() < _LIKELY:
            break
    return found


def _sizes(fit: Fit, mixtures: Mixtures, excess: float) -> Sizes:
    """Calibration gives a prior where it can. Any other effect is absent, or of a vague size."""
    unknowns = fit.likelihood.unknowns
    measured = unknowns.expected_noise.measured if unknowns.expected_noise else {}
    quadratic, size = fit.smoothed.quadratic, unknowns.size
    if mixtures.model_information is not None:
        quadratic = replace(quadratic, information=mixtures.model_information[:size, :size])
    factor, precision, _ = gaussian(quadratic, fit.smoothed.prior)
    plain, weighted = mixtures.coupling, mixtures.weighted_coupling
    coupling = (plain if weighted is None else weighted)[:size]
    response, bias = (-factor @ precision.solve(factor.T @ own[:size]) for own in (coupling, plain))
    # Where the unknowns can mimic an effect, the rough derivatives leave any small difference.
    strengths, ways = np.linalg.eigh(mixtures.information + coupling.T @ response)
    floor = settings.MIMICKED * np.diag(mixtures.information.diagonal())
    information = (ways * strengths.clip(0) @ ways.T + floor) / excess
    means, widths = np.transpose(
        [
            measured.get(effect)
            or (0.0, settings.USUAL_LEAKAGE if effect.kind == LEAKAGE else unknowns.duration**-2)
            for effect in mixtures.effects
        ]
    )
    widths = np.hypot(widths, settings.CALIBRATION_DOUBT * means)
    covariance = np.linalg.inv(information + np.diag(widths**-2.0))
    # The fit has already followed the sizes that are known.
    score = mixtures.score + (coupling.T @ response) @ (mixtures.known + np.zeros(len(means)))
    # An optimum that the quadratic bridged is a little off, which must not pass for an effect.
    rows, least = fit.likelihood.limits
    held = abs(rows).T @ np.isclose(rows @ fit.vector, least, atol=1e-7) > 0
    left = mixtures.model_score[:size] - fit.smoothed.quadratic.score_at(fit.vector)
    score = score + np.where(held, 0, left) @ response
    sizes = covariance @ (score / excess + means / widths**2)
    errors = np.sqrt(covariance.diagonal())
    # The Bayes factor of a positive size against none.
    evidence = (
        np.log(2 * errors / widths) + special.log_ndtr(sizes / errors) + (sizes / errors) ** 2 / 2
    )
    chances = special.expit(evidence + np.log(settings.MIXTURE_ODDS))
    chances[[effect in measured for effect in mixtures.effects]] = 1
    return Sizes(mixtures, sizes, covariance, chances, bias)
