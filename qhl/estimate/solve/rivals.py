"""The search for other optima, and their weights by the evidence."""

from typing import Generic, NamedTuple

import numpy as np

from qhl.estimate import settings
from qhl.estimate.kinds import TIME_OFFSET
from qhl.estimate.prior.smoothing import block_posterior
from qhl.estimate.solve.descent import descend
from qhl.estimate.solve.flips import aligned, flipped_starts, sign_groups, unwound_starts
from qhl.estimate.solve.linear import Prior
from qhl.estimate.solve.search import Growth, grow, scanned_starts
from qhl.estimate.solve.settling import Fit, Kind, deviance, settle
from qhl.model.arrays import Floats
from qhl.model.symmetry import as_signs
from qhl.progress import stage
from qhl.records.averaged import Records


class Optima(NamedTuple, Generic[Kind]):
    """The fit to show, and then those that are about as good, each with its chance. Every one has
    images under the `symmetries`, whose bits count the unknown terms. `untried` counts the sign
    changes that were left out, and `unexplored` says that other starts were, too."""

    fits: list[Fit[Kind]]
    chances: Floats
    symmetries: list[int]
    untried: int
    unexplored: bool


@stage("trying other optima")
def weigh_rivals(fit: Fit[Kind], records: Records, growth: Growth) -> Optima[Kind]:
    """Scan any parameters, grow the windows again while that finds more, and try other signs."""
    judge, unknowns = fit.likelihood, fit.likelihood.unknowns
    exact, groups = sign_groups(unknowns, records)
    images, found = as_signs(exact, len(unknowns.setup.unknown_terms)), {fit: deviance(fit, judge)}

    def leader() -> Fit[Kind]:
        return min(found, key=found.__getitem__)

    def is_new(vector: Floats) -> bool:
        return all(_outside(aligned(unknowns, vector, old.vector, images), old) for old in found)

    def follow(start: Floats) -> bool:
        """Whether it leads to another valley, and not a hopeless one. A good optimum is kept."""
        prior = _reopened(best := leader(), start)
        bar = judge.cost(best.vector) + settings.RIVAL_SLACK
        end = descend(judge, judge.quadratic(start), prior, settings.SPAN_SLACK / 2, bar=bar).best
        new, behind = is_new(end), judge.cost(end) - bar + settings.RIVAL_SLACK
        if not new or behind > settings.RIVAL_SLACK:
            return new and behind < settings.HOPELESS
        rival = settle(judge, end, prior)
        if unknowns.named and not is_new(rival.vector):  # a plateau has no optimum of its own
            rival = settle(judge, end, prior, np.inf)
        if is_new(rival.vector) and (best.failure or not rival.failure):
            found[rival] = deviance(rival, judge)
        return rival in found

    scanned = None
    for _ in range(growth.patience):
        if leader() is not scanned:
            for start in scanned_starts(growth, scanned := leader()):
                follow(start)
    few, fruitless = len(unknowns.free_terms) <= settings.MOST_WANDERING_TERMS, 0
    for attempt in range(settings.WANDERS * growth.patience * few):
        if fruitless < growth.patience and _is_open(leader()):
            start = grow(growth, attempt + 1)[0]
            fruitless = 0 if is_new(start) and follow(start) else fruitless + 1
    unexplored = fruitless < growth.patience and _is_open(leader())
    (pending, untried), descents = _promising(flipped := leader(), groups), 0
    while pending and descents < settings.MOST_RIVALS:
        if is_new(start := pending.pop(0)):
            descents += 1
            if follow(start) and leader() is not flipped:
                pending, untried = _promising(flipped := leader(), groups)
    behind = {rival: score - found[leader()] for rival, score in found.items()}

    def rank(rival: Fit[Kind]) -> tuple[bool, float]:
        """Among equals, the one nearest to what was programmed comes first."""
        distance = np.linalg.norm((rival.vector / unknowns.scales)[: unknowns.term_size])
        return behind[rival] > settings.AS_GOOD / 4, float(distance)

    close = sorted((rival for rival in found if behind[rival] < settings.AS_GOOD), key=rank)
    fits: list[Fit[Kind]] = []
    for own in close:
        image = aligned(unknowns, own.vector, fits[0].vector if fits else 0 * fit.vector, images)
        fits.append(own if image is own.vector else settle(judge, image, _reopened(own, image)))
    chances = np.exp([-behind[rival] / 2 for rival in close])
    if unknowns.named:  # the best may lie on a plateau, so it stays as a rival of its optimum
        fits.insert(
            0, settle(judge, fits[0].vector, fits[0].smoothed.prior, settings.NONLINEAR_SETTLED)
        )
        chances = np.append(chances[0], chances)
    unexplored |= bool(fits[0].in_doubt or unknowns.named) and not growth.cheap
    return Optima(fits, chances / chances.sum(), exact, untried + len(pending), unexplored)


def _outside(vector: Floats, fit: Fit) -> bool:
    """Whether a vector costs clearly less than it would inside the fit's own valley."""
    rise, valley = fit.likelihood.cost(vector) - fit.cost, fit.rise(vector)
    return rise < min(settings.OUTSIDE * valley, valley - settings.AS_GOOD / 2)


def _term_errors(fit: Fit) -> Floats:
    """Each free term's rms error."""
    unknowns, (_, prior, found, _) = fit.likelihood.unknowns, fit.smoothed
    roots = (block_posterior(found[i], prior[i])[1] for i in range(len(unknowns.free_terms)))
    return np.array([np.linalg.norm(root) / np.sqrt(len(root)) for root in roots])


def _is_open(fit: Fit) -> bool:
    """Whether the posterior is too wide, or too strange, to trust that it has one peak."""
    unknowns = fit.likelihood.unknowns
    phases = _term_errors(fit) * unknowns.duration
    aliased = np.abs(unknowns.changes(fit.vector)).max(initial=0) > unknowns.widest
    return bool(len(phases) and (fit.in_doubt or aliased or max(phases) > settings.LINEAR_PHASE))


def _promising(fit: Fit, groups: list[Floats]) -> tuple[list[Floats], int]:
    """The starts that may lie in another valley, the best first; and the number not tried."""
    judges, unknowns = [fit.likelihood], fit.likelihood.unknowns
    while (cheaper := judges[0].screening()) is not judges[0]:
        judges.insert(0, cheaper)
    errors = _term_errors(fit)
    starts, untried = flipped_starts(unknowns, fit.vector, groups, errors, anywhere=_is_open(fit))
    if TIME_OFFSET in unknowns.owners:  # an offset of half a period passes for the other sign
        starts += [s * (np.arange(unknowns.size) != unknowns.column(TIME_OFFSET)) for s in starts]
    starts = [start for start in starts if fit.rise(start) > settings.AS_GOOD]
    for judge in judges:
        here = judge.cost(fit.vector) if starts else 0.0
        rises = np.array([judge.cost(start) - here for start in starts])
        valleys = np.array([fit.rise(start) for start in starts])
        limit = settings.RIVAL_SLACK + settings.HOPELESS * min(1.0, here / (fit.cost + 1e-300))
        hopeful = rises < np.minimum(limit, settings.OUTSIDE * valleys)
        # A fit in doubt may be far from the optimum that it mirrors.
        hopeful[np.argsort(rises)[: settings.KEPT_STARTS * fit.in_doubt]] = True
        starts = [starts[i] for i in np.argsort(rises) if hopeful[i] and rises[i] < np.inf]
    return [*unwound_starts(unknowns, fit.vector), *starts], untried


def _reopened(fit: Fit, start: Floats) -> Prior:
    """The fit's prior, with any shape allowed again for the functions that `start` changes."""
    unknowns, prior = fit.likelihood.unknowns, list(fit.smoothed.prior)
    for index in fit.smoothed.smoothings:
        block = unknowns.blocks[index]
        if np.abs(start - fit.vector)[block].max() * unknowns.duration > settings.SAME_PHASE:
            size = np.abs(start[block]).mean() + 1 / unknowns.duration
            prior[index] = np.hstack([prior[index], unknowns.members[index].prior(size)])
    return prior
