"""The blind search fits ever longer spans of time, since a short one is nearly linear. It starts
from what was programmed, and from elsewhere while the fit is in doubt."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from qhl.estimate import settings
from qhl.estimate.kinds import TIME_OFFSET, Function
from qhl.estimate.solve.descent import Descent, Likelihood, descend
from qhl.estimate.solve.settling import Fit, Kind, deviance, settle
from qhl.estimate.unknowns import Unknowns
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
        for start in kept[:1]:
            yield replace(plain, start=_along_fringes(whole, start), first=last)


def _along_fringes(likelihood: Likelihood, start: Floats) -> Floats:
    """Records that begin late leave a comb of narrow optima, whose best tooth a draw may miss. The
    teeth lie a turn apart at the mean time, or half of one with the other sign."""
    unknowns, best = likelihood.unknowns, start
    half, free = (
        np.pi / 2 / unknowns.times[1:].mean(),
        np.arange(unknowns.size) < unknowns.free_size,
    )
    ways = [np.isin(np.arange(unknowns.size), np.r_[b]) for b in unknowns.blocks if free[b.start]]
    for _ in range(settings.MOVES * bool(ways)):
        sides, own = (best, np.where(free, -best, best)), free * best
        moves = [*ways, own / (np.linalg.norm(own) or 1)]
        near = [side + k * half * way for side in sides for way in moves for k in (-2, -1, 1, 2)]
        near = sorted(near, key=likelihood.cost)[: settings.KEPT_STARTS]
        found = _best_ends(likelihood, near, unknowns.duration)[:1]
        if not found or likelihood.cost(found[0]) > likelihood.cost(best) - settings.SPAN_SLACK:
            break
        best = found[0]
    return best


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
