"""Fit ever longer windows, each from the last: over a short one the problem is nearly linear."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from qhl.estimate import settings
from qhl.estimate.solve.descent import Likelihood, descend
from qhl.estimate.solve.linear import Quadratic, gaussian, submatrix
from qhl.estimate.unknowns import Unknowns
from qhl.model.arrays import Floats


@dataclass(frozen=True, eq=False)
class Windows:
    """Of this data, which may be a share of all, from the record time `first` on. Each may stop
    short by a further `slack` in χ² for each unknown. If `cheap`, many starts are affordable."""

    likelihood: Likelihood
    start: Floats
    first: int
    slack: float
    cheap: bool = True


def grow(windows: Windows, attempt: int = 0) -> tuple[Floats, float]:
    """The estimate, and the size of the terms that the evidence favours.

    The prior is centred on a draw from itself, which `attempt` seeds. So where the data says
    little, each attempt goes its own way, and may end at another optimum. The first takes only a
    small constant from it, since a term that shows in second order has no slope at zero.
    """
    likelihood, vector, unknowns = windows.likelihood, windows.start, windows.likelihood.unknowns
    size, last = settings.FIRST_SIZE * unknowns.widest, len(unknowns.times) - 1
    known, wanted, aim = 0, windows.first, settings.WINDOW_SLACK + windows.slack * unknowns.size
    random, wander = np.random.default_rng(attempt), np.zeros(unknowns.size)
    for block, factor in zip(
        unknowns.blocks[: len(unknowns.free_terms)], unknowns.prior(1.0), strict=False
    ):
        shape = factor @ random.normal(size=len(factor))
        wander[block] = shape if attempt else settings.FIRST_WANDER * np.sign(shape[0])
    while known < last:
        step = wanted = last if wanted * np.sqrt(1 + settings.GROWTH) >= last else wanted
        window = likelihood.until(wanted, vector)
        if known:
            least = min(wanted, known + 1 + int(known * settings.GROWTH / 8))
            step = max(least, window.foreseen(vector, known, wanted))
            window = window if step == wanted else likelihood.until(step, vector)
        quadratic = window.quadratic(vector)
        size = _favoured_size(quadratic, unknowns, size)
        end = descend(window, quadratic, unknowns.prior(size), aim, size * wander)
        vector, known, wanted = end.best, step, max(step + 1, round(step * (1 + settings.GROWTH)))
    return vector, size


def _favoured_size(quadratic: Quadratic, unknowns: Unknowns, start: float) -> float:
    """Climb the evidence in factors of 2."""
    members, count = list(range(len(unknowns.members))), len(unknowns.free_terms)
    if count and sparse.issparse(quadratic.information):
        # One number needs no more than a sample of the terms, with the others held where they are.
        members = members[: count : max(1, count // settings.SAMPLED_TERMS)]
    chosen = np.r_[tuple(unknowns.blocks[index] for index in members)]
    information = submatrix(quadratic.information, chosen)
    part = Quadratic(quadratic.point[chosen], 0.0, quadratic.score[chosen], information)

    def evidence(size: float) -> float:
        factor, precision, mean = gaussian(part, [unknowns.members[i].prior(size) for i in members])
        return float(part.score_at(0 * part.point) @ (factor @ mean)) - precision.log_determinant

    size, best = start, evidence(start)
    for ratio in (2.0, 0.5):
        while settings.SAME_PHASE / unknowns.duration <= size * ratio <= unknowns.widest:
            if (found := evidence(size * ratio)) <= best:
                break
            size, best = size * ratio, found
        if size != start:
            break
    return size
