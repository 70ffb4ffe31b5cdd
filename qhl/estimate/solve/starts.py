"""The blind search: from what was programmed, and from other starts while the fit is in doubt."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from qhl.estimate import settings
from qhl.estimate.solve.descent import Descent, Likelihood, descend
from qhl.estimate.solve.growth import Growth, grow
from qhl.estimate.solve.settling import Fit, Kind, deviance, settle
from qhl.estimate.unknowns import TIME_OFFSET, Function, Unknowns
from qhl.model.arrays import Floats


def search(likelihood: Kind, starts: Iterable[Growth]) -> Fit[Kind]:
    best, unknowns = None, likelihood.unknowns
    for growth in starts:
        vector, size = grow(growth)
        if best and best.likelihood.cost(vector) > best.cost:
            continue
        fit = settle(likelihood, vector, unknowns.prior(size))
        best = _better(best, fit) if best else fit
        if not best.in_doubt:
            break
    assert best is not None
    if TIME_OFFSET not in unknowns.owners:
        return best
    # An offset of whole periods fits as well as none, and a wide search may have landed on one.
    start = best.vector * (np.arange(unknowns.size) != unknowns.column(TIME_OFFSET))
    return _better(best, settle(best.likelihood, start, best.smoothed.prior))


def _better(old: Fit[Kind], new: Fit[Kind]) -> Fit[Kind]:
    return min(old, new, key=lambda fit: deviance(fit, new.likelihood))


def other_starts(plain: Growth) -> Iterator[Growth]:
    """The best of seeded random constants and parameters, on the first window and on the whole.

    A start at zero fails where the state turns far between records, or before the first one.
    """
    likelihood, first, cheap = plain.likelihood, plain.first, plain.cheap
    unknowns, random = likelihood.unknowns, np.random.default_rng(0)
    last, zero = len(unknowns.times) - 1, np.zeros(unknowns.size)
    fastest = min(_fastest(unknowns), settings.SCREENED_PHASE / unknowns.duration)

    def draws(count: int, largest: float) -> list[Floats]:
        return [_draw(unknowns, share, largest, random) for share in np.linspace(0.1, 1, count)]

    early = draws(
        settings.STARTS if cheap else settings.KEPT_STARTS, min(fastest, 6 / unknowns.times[first])
    )
    kept = _best_ends(likelihood.until(first, zero), early, unknowns.times[first])
    yield from (
        replace(plain, start=start) for start in kept[: settings.KEPT_STARTS if cheap else 1]
    )
    if cheap:
        whole = likelihood.screening()
        late = sorted(draws(settings.SCREENED_STARTS, fastest), key=whole.cost)
        kept = _best_ends(whole, late[: 2 * settings.KEPT_STARTS], unknowns.duration)
        yield from (
            replace(plain, start=start, first=last) for start in kept[: settings.KEPT_STARTS]
        )


def scanned_starts(growth: Growth, fit: Fit) -> list[Floats]:
    """The best dips along each named parameter, with the others as fitted and at their starts.
    A frequency has side lobes that pass every test, and an edge between two steps has no slope.
    Also the ends of each one's interval, if the valley bends away before them."""
    likelihood, unknowns = growth.likelihood, growth.likelihood.unknowns
    if unknowns.named is None:
        return []
    (named, block), vector, dips = unknowns.named, fit.vector, list[tuple[float, Floats]]()
    count = settings.SCAN_POINTS if growth.cheap else settings.KEPT_STARTS
    side = np.geomspace(1, 1 + settings.SCAN_RANGE, count + 1)[1:] - 1
    unmoved = np.where(np.isin(np.arange(unknowns.size), np.r_[block]), 0, vector)
    for base, entry in product([vector, unmoved][: named.size], np.r_[block]):
        line = np.tile(base, (2 * count, 1))
        line[:, entry] = unknowns.scales[entry] * np.append(-side[::-1], side)
        line = np.unique(np.clip(line, *unknowns.bounds.T), axis=0)
        line = line[[np.abs(unknowns.changes(start)).max() < _fastest(unknowns) for start in line]]
        costs = np.pad(
            [likelihood.cost(s) + named.remoteness(s[block]) for s in line],
            1,
            constant_values=np.inf,
        )
        lowest = (costs[1:-1] < costs[:-2]) & (costs[1:-1] <= costs[2:])
        dips += zip(costs[1:-1][lowest], line[lowest], strict=True)
    ends = [
        (fit.likelihood.cost(end) - fit.cost, fit.rise(end), end) for end in fit.interval_ends()
    ]
    limit = np.inf if fit.in_doubt else likelihood.cost(vector) + settings.HOPELESS
    dips = sorted((dip for dip in dips if dip[0] < limit), key=lambda dip: dip[0])
    bent = [end for rise, valley, end in ends if valley < settings.OUTSIDE * rise < np.inf]
    return [start for _, start in dips[: 2 * settings.KEPT_STARTS]] + bent


def _fastest(unknowns: Unknowns) -> float:
    """Records cannot tell a coefficient past π/2 per spacing from a slower one."""
    return np.pi / 2 * unknowns.widest


def _draw(unknowns: Unknowns, share: float, largest: float, random: np.random.Generator) -> Floats:
    vector = np.zeros(unknowns.size)
    for block in unknowns.blocks[: len(unknowns.free_terms)]:
        vector[block] = share * largest * random.uniform(-1, 1)
    if unknowns.named:
        named, block = unknowns.named
        vector[block] = share * named.reaches * random.normal(size=named.size)
    return np.clip(vector, *unknowns.bounds.T)


def _best_ends(likelihood: Likelihood, starts: list[Floats], span: float) -> list[Floats]:
    """The distinct ends of descents in which the functions stay constant, the best first."""
    unknowns = likelihood.unknowns
    prior = [
        np.full((member.size, 1), member.width)
        if isinstance(member, Function)
        else member.prior(unknowns.widest)
        for member in unknowns.members
    ]
    ends: list[Descent] = []
    for start in filter(unknowns.feasible, starts):
        bar = min((end.quadratic.cost for end in ends), default=np.inf) + settings.RIVAL_SLACK
        quadratic = likelihood.quadratic(start)
        ends.append(descend(likelihood, quadratic, prior, settings.SPAN_SLACK, bar=bar))
    kept: list[Floats] = []
    for end in sorted(ends, key=lambda end: end.objective):
        gaps = (unknowns.changes(end.best) - unknowns.changes(other) for other in kept)
        if all(np.abs(gap).max(initial=0) * span > settings.SAME_PHASE for gap in gaps):
            kept.append(end.best)
    return kept
