"""Fit ever longer spans of time, each from the last: a short one is nearly linear."""

from dataclasses import dataclass

import numpy as np

from qhl.estimate import settings
from qhl.estimate.solve.descent import Likelihood, descend
from qhl.model.arrays import Floats
from qhl.progress import stage


@dataclass(frozen=True, eq=False)
class Growth:
    """Of this data, which may be a share of all, from the record time `first` on. Each may stop
    short by a further `slack` in χ² for each unknown. If `cheap`, many starts are affordable.
    The search gives up after `patience` attempts in a row that find nothing new."""

    likelihood: Likelihood
    start: Floats
    first: int
    slack: float
    patience: int
    cheap: bool


def grow(growth: Growth, attempt: int = 0) -> tuple[Floats, float]:
    """The estimate, and the size of the terms where the data sees them.

    The prior is centred on a draw from itself, which `attempt` seeds. So where the data says
    little, each attempt goes its own way, and may end at another optimum. The first takes only a
    small constant from it, since a term that shows in second order has no slope at zero.
    """
    likelihood, vector, unknowns = growth.likelihood, growth.start, growth.likelihood.unknowns
    size, last = settings.FIRST_SIZE * unknowns.widest, len(unknowns.times) - 1
    known, wanted, aim = 0, growth.first, settings.SPAN_SLACK + growth.slack * unknowns.size
    random, wander = np.random.default_rng(attempt), np.zeros(unknowns.size)
    pace = settings.GROWTH / (1 + attempt % 3)
    for block, factor in zip(unknowns.blocks, unknowns.prior(1.0), strict=True):
        shape = factor @ random.normal(size=len(factor))
        wander[block] = shape if attempt else settings.FIRST_WANDER * np.sign(shape[0])
    wander[unknowns.free_size :] = 0
    while known < last:
        step = wanted = last if wanted * np.sqrt(1 + pace) >= last else wanted
        span = likelihood.until(wanted, vector)
        if known:
            least = min(wanted, known + 1 + int(known * pace / 8))
            step = max(least, span.foreseen(vector, known, wanted))
            span = span if step == wanted else likelihood.until(step, vector)
        with stage(f"searching up to record time {step} of {last}"):
            end = descend(span, span.quadratic(vector), unknowns.prior(size), aim, size * wander)
        seen = end.quadratic.information.diagonal()[: unknowns.free_size] + 1e-300
        power = np.sum(seen * end.best[: len(seen)] ** 2) / (seen.sum() + 1e-300)
        size = min(np.sqrt(power + unknowns.duration**-2), unknowns.widest)
        vector, known, wanted = end.best, step, max(step + 1, round(step * (1 + pace)))
    return vector, size
