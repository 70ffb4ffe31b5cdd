"""Which size of window to trust, and what the windows add to the errors."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qhl.dynamics.windows import Window, cut_distances
from qhl.estimate import settings
from qhl.estimate.inference.missing import candidate_terms
from qhl.estimate.inference.posterior import Curves, curves
from qhl.estimate.likelihood.windows import WindowLikelihood, window_likelihood
from qhl.estimate.methods import window_sizes, window_work
from qhl.estimate.solve.linear import gaussian
from qhl.estimate.solve.settling import Fit, settle
from qhl.model.arrays import Floats
from qhl.model.parts import coupling_graph
from qhl.model.setup import Setup
from qhl.progress import stage


class Enlarged(NamedTuple):
    """The fit to show; the variance to add to each of its curves; and a note that says so."""

    fit: Fit[WindowLikelihood]
    doubt: Callable[[Curves], Floats]
    note: str


@stage("larger windows")
def enlarged(fit: Fit[WindowLikelihood]) -> Enlarged:
    """Go on to larger windows, until the bias that is left is slight or a further size too slow.

    A cut coupling's bias falls with its distance from the center. So the shift between two sizes,
    which is the bias of the cuts that were mended, tells that of those that remain.
    """
    coarse, first, unknowns = fit, fit.likelihood, fit.likelihood.unknowns
    setup, terms = unknowns.setup, len(unknowns.setup.unknown_terms)
    own, trials = curves(unknowns, fit.smoothed, fit.vector), candidate_terms(unknowns.setup)
    bias, pull, sizes = 0 * own.values, 0.0, window_sizes(setup)[1:]
    for size in sizes:
        slow = window_work(setup, first.shots.total, size) > settings.MOST_WORK
        if size != sizes[0] and (slow or pull < settings.SLIGHT_BIAS):
            break
        before, exposed = own, _exposure(setup, fit.likelihood.windows)
        larger = window_likelihood(unknowns, first.shots, first.blur, size)
        larger = replace(larger, trials=trials, coarse=coarse)
        fit = settle(larger, fit.vector, fit.smoothed.prior, settings.ONE_PASS * unknowns.size)
        own, left = curves(unknowns, fit.smoothed, fit.vector), _exposure(setup, larger.windows)
        bias = (own.values - before.values) * left / max(exposed - left, 1e-9)
        pull = float(np.sqrt(np.sum((bias / own.stderr)[:terms, -1] ** 2) / max(terms, 1)))
    overlap = _overlap_variance(fit, own)
    largest = max(len(window.qubits) for window in fit.likelihood.windows)
    note = (
        f"Each qubit's outcomes were filtered in a window of up to {largest} qubits. By comparison "
        f"with smaller ones, that leaves a bias of about {pull:.1g} standard errors, which the "
        "error bars include."
    )
    return Enlarged(fit, lambda _: bias**2 + overlap, note)


def _exposure(setup: Setup, windows: tuple[Window, ...]) -> float:
    return sum(settings.CUT_FADING**far for far in cut_distances(coupling_graph(setup), windows))


def _overlap_variance(fit: Fit[WindowLikelihood], own: Curves) -> Floats:
    """Windows share shots, so a variance is C·J·C, with J from each shot's total score. The fit's
    own has each window's apart. This is what the first adds to the second, if anything."""
    factor, precision, _ = gaussian(fit.smoothed.quadratic, fit.smoothed.prior)
    named = np.flatnonzero(np.repeat(np.array(own.names) != "", own.values.shape[1]))
    joint, apart = (
        np.sum((own.slopes[named] @ (factor @ precision.solve(factor.T @ part.T))) ** 2, axis=1)
        for part in fit.likelihood.group_scores()
    )
    added = np.zeros(own.values.shape)
    added.flat[named] = np.maximum(joint - apart, 0)
    return added
