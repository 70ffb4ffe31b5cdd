"""Other optima. Where records depend on a term's size far more than on its sign, a descent keeps
whichever sign it met first, so the other one is tried on purpose: over the whole window, and from
wherever the term may have crossed zero."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Generic

import numpy as np
from scipy import optimize

from qhl.estimate import settings
from qhl.estimate.prior.kernels import shapes_on
from qhl.estimate.prior.smoothing import block_posterior
from qhl.estimate.solve.descent import descend
from qhl.estimate.solve.linear import Prior
from qhl.estimate.solve.settling import Fit, Kind, deviance, settle
from qhl.estimate.solve.symmetry import as_signs, avoiding, exact_symmetries, mirrors
from qhl.estimate.solve.windows import Windows, grow
from qhl.estimate.unknowns import Function, Unknowns
from qhl.model.arrays import Flags, Floats
from qhl.model.hamiltonian import coefficient_table
from qhl.model.terms import factors
from qhl.records.averaged import Records


@dataclass(frozen=True, eq=False)
class Optima(Generic[Kind]):
    """The fit to show, and then those that are about as good, each with its chance. Every one has
    images under the `symmetries`, whose bits count the unknown terms. `untried` counts the sign
    changes that were left out, and `unexplored` says that other starts were, too."""

    fits: tuple[Fit[Kind], ...]
    chances: Floats
    symmetries: list[int]
    untried: int
    unexplored: bool


def weigh_rivals(fit: Fit[Kind], records: Records, windows: Windows) -> Optima[Kind]:
    judge, unknowns = fit.likelihood, fit.likelihood.unknowns
    exact, groups = _symmetries(unknowns, records)
    images = as_signs(exact, len(unknowns.setup.unknown_terms))

    def is_new(vector: Floats) -> bool:
        return all(_apart(_aligned(unknowns, vector, f.vector, images), f) for _, f in found)

    def leader() -> Fit[Kind]:
        return min(found, key=lambda entry: entry[0])[1]

    def follow(start: Floats) -> bool:
        """Whether it leads to a new optimum that is about as good as the best."""
        best, least = leader(), min(score for score, _ in found)
        prior = _reopened(best, start)
        end = descend(judge, judge.quadratic(start), prior, settings.WINDOW_SLACK / 2).best
        if not is_new(end) or judge.cost(end) > judge.cost(best.vector) + settings.RIVAL_SLACK:
            return False
        rival = settle(judge, end, prior)
        if not is_new(rival.vector) or (rival.failure and not best.failure):
            return False
        found.append((deviance(rival, judge), rival))
        return found[-1][0] < least + settings.AS_GOOD

    found, attempt, fruitless = [(deviance(fit, judge), fit)], 0, 0
    few = 0 < len(unknowns.free_terms) <= settings.MOST_WANDERING_TERMS
    while (
        few and attempt < settings.WANDERS and fruitless < settings.FRUITLESS and _is_open(leader())
    ):
        start = grow(windows, attempt := attempt + 1)[0]
        fruitless = 0 if is_new(start) and follow(start) else fruitless + 1
    unexplored = fruitless < settings.FRUITLESS and bool(unknowns.free_terms) and _is_open(leader())
    (pending, untried), descents = _promising(flipped := leader(), groups), 0
    while pending and descents < settings.MOST_RIVALS:
        if is_new(start := pending.pop(0)):
            descents += 1
            if follow(start) and leader() is not flipped:
                pending = _promising(flipped := leader(), groups)[0]
    least = min(score for score, _ in found)
    close = [(score - least, rival) for score, rival in found if score < least + settings.AS_GOOD]
    # Among equals, show the one nearest to what was programmed.
    close.sort(
        key=lambda e: (e[0] > settings.AS_GOOD / 4, np.linalg.norm(unknowns.changes(e[1].vector)))
    )
    fits: list[Fit[Kind]] = []
    for _, rival in close:
        image = _aligned(unknowns, rival.vector, fits[0].vector if fits else 0 * fit.vector, images)
        fits.append(
            rival if image is rival.vector else settle(judge, image, _reopened(rival, image))
        )
    chances = np.exp([-score / 2 for score, _ in close])
    return Optima(
        tuple(fits),
        chances / chances.sum(),
        exact,
        untried + sum(map(is_new, pending)),
        unexplored or (fits[0].in_doubt and not windows.cheap),
    )


def _apart(vector: Floats, fit: Fit) -> bool:
    """By a phase, or by more than two smoothings of one optimum would be."""
    unknowns, way = fit.likelihood.unknowns, vector - fit.vector
    gaps = np.abs(unknowns.changes(vector) - unknowns.changes(fit.vector)).mean(axis=1)
    chi2 = way @ (fit.smoothed.quadratic.information @ way)
    return bool(
        gaps.max() * unknowns.duration > settings.SAME_PHASE
        or chi2 > unknowns.size + settings.CLEAR**2
    )


def _is_open(fit: Fit) -> bool:
    """Whether the posterior is too wide to trust that it has one peak."""
    unknowns, (_, prior, found, _) = fit.likelihood.unknowns, fit.smoothed
    roots = (block_posterior(found[i], prior[i])[1] for i in range(len(unknowns.free_terms)))
    errors = [np.linalg.norm(root) / np.sqrt(len(root)) for root in roots]
    fast = np.abs(unknowns.changes(fit.vector)).max() > unknowns.widest  # an alias, perhaps
    wide = max(errors, default=0) * unknowns.duration > settings.LINEAR_PHASE
    return bool(fit.in_doubt or fast or wide)


def _symmetries(unknowns: Unknowns, records: Records) -> tuple[list[int], list[Floats]]:
    """The exact ones that stay inside the model; and the groups whose sign is worth a try, each
    as orthonormal combinations of the terms."""
    setup, count = unknowns.setup, len(unknowns.setup.unknown_terms)
    terms = tuple(dict.fromkeys([*setup.unknown_terms, *setup.terms]))
    programmed = coefficient_table(setup.hamiltonian, terms, unknowns.splines.nodes)
    # Z keeps its meaning where outcomes steer the state, and where the state relaxes.
    along_z = np.flatnonzero((setup.monitoring > 0) | (unknowns.expected_noise is not None))
    every = exact_symmetries(terms, records, along_z.tolist())
    free, named, fixed = set(setup.varying_terms), set(setup.parametric_terms), 0
    for bit, (term, row) in enumerate(zip(terms, programmed, strict=True)):
        if term not in free and term not in named:
            fixed |= bool(np.ptp(row) if bit < count else row.any()) << bit
    possible = avoiding(every, fixed)
    exact = avoiding(possible, sum(1 << terms.index(term) for term in named - free))
    # Monitoring erases all that a qubit holds but its Z, and with it what the probes could tell.
    groups = [
        *possible,
        *mirrors(terms, [{"Z"}] * setup.qubits),
        *(1 << bit for bit in range(count)),
    ]
    masked = list(filter(None, dict.fromkeys(flips & (1 << count) - 1 for flips in groups)))
    unit = np.eye(count)
    tried = [unit[signs < 0] for signs in as_signs(masked, count)]
    # A monitored neighbor is up or down, so the sum and the difference of X0 and X0 Z1 each act.
    turns = [[factor for factor in factors(term) if factor[1] != "Z"] for term in terms[:count]]
    for first, second in combinations(range(count), 2):
        if turns[first] and turns[first] == turns[second]:
            tried += [(unit[[first]] + sign * unit[[second]]) / np.sqrt(2) for sign in (1, -1)]
    return [flips & (1 << count) - 1 for flips in exact], tried


def _matching(unknowns: Unknowns, vector: Floats, wanted: Floats) -> Floats:
    """The vector whose coefficients come nearest to those wanted."""
    vector, free = vector.copy(), len(unknowns.free_terms)
    if unknowns.named and (wanted - unknowns.coefficients(vector))[free:].any():
        (named, block), trial = unknowns.named, vector.copy()

        def misses(values: Floats) -> Floats:
            trial[block] = values * named.reaches
            return np.nan_to_num(unknowns.coefficients(trial) - wanted, posinf=0, neginf=0)[
                free:
            ].ravel()

        bounds = named.bounds().T / named.reaches
        start = np.clip(vector[block] / named.reaches, *bounds)
        vector[block] = optimize.least_squares(misses, start, bounds=bounds).x * named.reaches
    gaps = (wanted - unknowns.coefficients(vector))[:free]
    for member, block, gap in zip(unknowns.members, unknowns.blocks, gaps, strict=False):
        vector[block] += (
            member.splines.from_nodes @ gap if isinstance(member, Function) else gap.mean()
        )
    return vector


def _aligned(unknowns: Unknowns, vector: Floats, reference: Floats, images: Floats) -> Floats:
    """The image of a vector that is nearest to `reference`; itself if there is none nearer."""
    if not len(images):
        return vector
    whole = unknowns.coefficients(vector)
    overlaps, signs = np.vecdot(whole, unknowns.coefficients(reference)), np.ones(len(whole))
    while (nearer := images @ (signs * overlaps) > signs @ overlaps).any():
        signs = signs * images[nearer.argmax()]
    return vector if signs.min() > 0 else _matching(unknowns, vector, signs[:, None] * whole)


def _promising(fit: Fit, groups: list[Floats]) -> tuple[list[Floats], int]:
    """The starts that may lie in another valley, the best first; and the number not tried."""
    likelihood, unknowns = fit.likelihood, fit.likelihood.unknowns
    whole, functions = unknowns.coefficients(fit.vector), len(unknowns.setup.varying_terms)
    flips = [
        (depth, g, span)
        for g in groups
        for depth, span in _spans(g @ whole, g[:, :functions].any())
    ]
    flips.sort(key=lambda flip: flip[0])
    affordable = settings.MOST_FLIPS // len(whole)
    starts = [
        _matching(unknowns, fit.vector, whole - 2 * g.T @ (g @ whole) * span)
        for _, g, span in flips[:affordable]
    ]
    starts = [start for start in starts if _apart(start, fit)]
    for judge in dict.fromkeys([likelihood.screening(), likelihood]):
        here = judge.cost(fit.vector) if starts else 0.0
        rises = np.array([judge.cost(start) - here for start in starts])
        # Inside the fit's own valley, a start costs what the quadratic says.
        valley = [
            (s - fit.vector) @ (fit.smoothed.quadratic.information @ (s - fit.vector))
            for s in starts
        ]
        hopeful = rises < np.minimum(settings.HOPELESS, settings.OUTSIDE * np.array(valley))
        # A fit in doubt may be far from the optimum that it mirrors.
        hopeful[np.argsort(rises)[: settings.KEPT_STARTS * fit.in_doubt]] = True
        starts = [
            starts[index] for index in np.argsort(rises) if hopeful[index] and rises[index] < np.inf
        ]
    return starts, max(0, len(flips) - affordable)


def _spans(group: Floats, varies: bool) -> Iterator[tuple[float, Flags]]:
    """The nodes over which to mirror a group (member, node), after how near to zero it begins."""
    node = np.arange(group.shape[1])
    yield settings.DIP, node >= 0
    size, between = (np.linalg.norm(g, axis=0) for g in (group, (group[:, 1:] + group[:, :-1]) / 2))
    around = np.minimum(np.maximum.accumulate(size)[:-1], np.maximum.accumulate(size[::-1])[-2::-1])
    depth = np.pad(between / (around + 1e-300), 1, constant_values=np.inf)
    lowest = (depth < np.roll(depth, 1)) & (depth <= np.roll(depth, -1))
    cuts = np.flatnonzero(lowest & (depth < settings.DIP) & varies).tolist()
    for cut, later in pairwise([*cuts, len(node)]):
        # From there on, until then, until the next; and a few nodes, if it crossed sooner or later.
        nearby = (cut + shift for shift in (-4, -2, 2, 4))
        for other in dict.fromkeys(np.clip([len(node), 0, later, *nearby], 0, len(node))):
            yield depth[cut], (min(cut, other) <= node) & (node < max(cut, other))


def _reopened(fit: Fit, start: Floats) -> Prior:
    """The fit's prior, with any shape allowed again for the functions that `start` changes."""
    unknowns, prior = fit.likelihood.unknowns, list(fit.smoothed.prior)
    for index in fit.smoothed.smoothings:
        block = unknowns.blocks[index]
        if np.abs(start - fit.vector)[block].max() * unknowns.duration > settings.SAME_PHASE:
            size = np.abs(start[block]).mean() + 1 / unknowns.duration
            prior[index] = np.hstack([prior[index], size * shapes_on(unknowns.splines).flexible])
    return prior
