"""The likelihood of single shots, each filtered through its own outcomes.

Shots in which an ancilla leaked follow no such filter. If p·(1 + s·g) is the true distribution, as
`likelihood.mixtures` has it, then weights 1/(1 + s·g) turn it back into the model's p.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from qhl.dynamics.channels import Channel
from qhl.dynamics.filtering import Filter, Pass, build_filter, follow_shots, prepare_pass
from qhl.dynamics.schedule import Schedule, schedule_amounts, trotter_schedule
from qhl.estimate import settings
from qhl.estimate.likelihood.innovations import Innovations, judge_innovations, tally_innovations
from qhl.estimate.likelihood.mixtures import (
    Mixtures,
    detuned,
    leakage_ratios,
    likeliest_size,
    mixture_effects,
    scatter_ratios,
    score_at_zero,
)
from qhl.estimate.solve.descent import Goodness, Limits, box_limits
from qhl.estimate.solve.linear import Quadratic
from qhl.estimate.unknowns import Unknowns
from qhl.machine import spread, summed
from qhl.model.arrays import Flags, Floats, Integers
from qhl.model.measurement import ancilla_owners, step_strengths
from qhl.model.noise import DECAYS, READOUTS
from qhl.model.setup import Setup
from qhl.records.shots import Shots, unpack

# Shots per block. Their scores are summed at once, so memory does not grow with the shots.
_BLOCK = 1024
# Each task answers with a whole information matrix, so there should not be many more than workers.
_TASKS = 18


class Block(NamedTuple):
    probe: int
    packed: NDArray[np.uint8]
    weights: Floats


@dataclass(frozen=True, eq=False)
class SingleShots:
    """What the likelihoods of bits and of voltage traces share. `measured` (step, qubit) selects
    the outcomes that count."""

    unknowns: Unknowns
    shots: Any
    measured: Flags
    blur: float
    # The search asks for the same few costs again and again.
    _costs: dict[bytes, float] = field(default_factory=dict, init=False)
    _tallied: dict[bytes, list[Innovations]] = field(default_factory=dict, init=False)

    @cached_property
    def limits(self) -> Limits:
        """Probabilities need rates of at least zero, and a readout's loss to exceed its offset."""
        unknowns, bounds, pairs = self.unknowns, self.unknowns.bounds.copy(), []
        unit, zero = sparse.eye_array(unknowns.size, format="csr"), np.zeros(1)

        for target, (index, *_) in unknowns.owners.items():
            level = unknowns.expected(target, zero)
            if target.kind in DECAYS:
                bounds[unknowns.blocks[index], 0] = -level[0]
            elif target.kind in READOUTS and (name := READOUTS[target.kind].within):
                loss = target._replace(kind=name)
                own, other = (unit[[unknowns.column(t)]] for t in (target, loss))
                room = unknowns.expected(loss, zero)
                pairs += [Limits(other + sign * own, -room - sign * level) for sign in (1, -1)]
        rows, floors = zip(box_limits(bounds), *pairs, strict=True)
        return Limits(sparse.vstack(rows, format="csr"), np.concatenate(floors))

    def cost(self, vector: Floats) -> float:
        if not self.unknowns.feasible(vector):
            return np.inf
        if vector.tobytes() not in self._costs:
            self._costs[vector.tobytes()] = -2 * self._log_likelihood(vector)
        return self._costs[vector.tobytes()]

    def until(self, step: int, vector: Floats) -> Self:
        early = np.arange(len(self.measured))[:, None] < step
        return replace(self, measured=self.measured & early)

    def thinned(self, count: int) -> Self:
        """With about `count` shots, spread evenly over the run."""
        raise NotImplementedError

    def foreseen(self, vector: Floats, known: int, wanted: int) -> int:
        """Monitoring keeps each filter on track, but a descent from far off is slow."""
        return min(wanted, known + max(2, -(-len(self.measured) // settings.SHOT_SPANS)))

    def screening(self) -> Self:
        return self.thinned(max(self.shots.total // settings.SCREENING, settings.SCREENING_SHOTS))

    def reweighted(self, vector: Floats, fitted: float) -> Self:
        return self

    def goodness(self, vector: Floats, fitted: float) -> Goodness:
        return judge_innovations(self.innovations(vector), self.shots.total)

    def innovations(self, vector: Floats) -> list[Innovations]:
        """For each probe, how its outcomes differ from what each shot's past predicted."""
        if vector.tobytes() not in self._tallied:
            self._tallied.clear()
            self._costs[vector.tobytes()], self._tallied[vector.tobytes()] = self._tally(vector)
        return self._tallied[vector.tobytes()]

    def _log_likelihood(self, vector: Floats) -> float:
        raise NotImplementedError

    def _tally(self, vector: Floats) -> tuple[float, list[Innovations]]:
        """The cost, and the innovations."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class SingleBits(SingleShots):
    """What the exact likelihood and that of windows share."""

    shots: Shots
    schedule: Schedule

    def thinned(self, count: int) -> Self:
        if (stride := self.shots.total // count) <= 1:
            return self
        packed = tuple(block[::stride] for block in self.shots.packed)
        return replace(self, shots=replace(self.shots, packed=packed))

    def slopes(self, vector: Floats) -> tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]:
        """As `prepare_pass` takes them."""
        unknowns, qubit = self.unknowns, np.indices(self.measured.shape)[1].ravel()
        direct = step_strengths(unknowns.setup).ravel() == 1
        return (
            unknowns.slopes(vector, self.schedule),
            unknowns.readout_slopes("loss", qubit, direct),
            unknowns.readout_slopes("offset", qubit, direct),
        )


@dataclass(frozen=True, eq=False)
class ShotLikelihood(SingleBits):
    """Exact, from one filter of all qubits. `weights` are each probe's shots', for these chances
    of each ancilla's `leakage`."""

    plan: Filter
    weights: tuple[Floats, ...] = ()
    leakage: Floats | None = None
    _ratios: dict[bytes, Floats] = field(default_factory=dict, init=False)

    def thinned(self, count: int) -> Self:
        few, stride = super().thinned(count), self.shots.total // count
        return (
            self if few is self else replace(few, weights=tuple(w[::stride] for w in self.weights))
        )

    def reweighted(self, vector: Floats, fitted: float) -> Self:
        if not (self.unknowns.setup.learns_noise and ancilla_owners(self.unknowns.setup)):
            return self
        self.innovations(vector)
        ratios = self._ratios[vector.tobytes()]
        sizes = np.minimum([likeliest_size(own) for own in ratios.T], settings.MOST_LEAKAGE)
        weights, before = 1 / np.prod(1 + sizes * ratios, axis=1), self.leakage
        if before is None and -2 * np.log(weights).sum() < settings.CLEAR**2 + len(sizes):
            return self
        if before is not None and abs(sizes - before).sum() < settings.SAME_LEAKAGE * sizes.sum():
            return self
        ends = np.cumsum(list(map(len, self.shots.packed)))[:-1]
        return replace(self, weights=tuple(np.split(weights, ends)), leakage=sizes)

    def quadratic(self, vector: Floats) -> Quadratic:
        """The scores' outer products stand in for the Fisher matrix."""
        run = self.prepared(vector, slopes=True)
        used = np.unique(run.programs[0].slope_parameter)
        total, used_score, products = summed(spread(partial(_score_sums, run, used), self._tasks()))
        score, information = np.zeros(len(vector)), np.zeros((len(vector), len(vector)))
        score[used], information[np.ix_(used, used)] = used_score, products
        self._costs[vector.tobytes()] = -2 * total
        return Quadratic(vector, -2 * total, score, information)

    def trial_quadratic(self, vector: Floats, terms: tuple[str, ...]) -> Quadratic:
        wider = exact_likelihood(self.unknowns.with_trials(terms), self.shots, self.blur)
        return replace(wider, weights=self.weights).quadratic(
            np.pad(vector, (0, wider.unknowns.size - len(vector)))
        )

    def mixtures(
        self, vector: Floats, expected: Mapping[Channel, float], terms: tuple[str, ...] = ()
    ) -> Mixtures:
        wider, vectors, steps = detuned(self.unknowns, vector, expected)
        other, tasks = exact_likelihood(wider, self.shots, self.blur), self._tasks()
        sides = [other.prepared(side) for side in vectors.reshape(-1, wider.size)]
        self.innovations(vector)
        ends = np.cumsum([sum(len(block.packed) for block in task) for task in tasks])[:-1]
        scattered = spread(partial(_scatter_ratios, self.prepared(vector), sides, steps), tasks)
        leaked = np.split(self._ratios[vector.tobytes()], ends)
        ratios = [np.hstack(both) for both in zip(scattered, leaked, strict=True)]
        weights = [np.concatenate([block.weights for block in task])[:, None] for task in tasks]
        sizes = np.array([likeliest_size(column) for column in np.concatenate(ratios).T])
        known, leaks = 0 * sizes, slice(len(steps), None)
        if self.leakage is not None:  # each ratio is then taken against the weighted shots
            known[leaks] = sizes[leaks] = self.leakage
            for own, weight in zip(ratios, weights, strict=True):
                own[:, : len(steps)] *= weight
            sizes[: len(steps)] = list(map(likeliest_size, np.concatenate(ratios).T[: len(steps)]))
        scores = [own / (1 + sizes * own) for own in ratios]
        # The weights of the fit's own scores, where the ratio does not hold them already.
        shares = [
            np.hstack([own * np.where(known > 0, weight, 1), weight])
            for own, weight in zip(scores, weights, strict=True)
        ]
        tried = exact_likelihood(self.unknowns.with_trials(terms), self.shots, self.blur)
        padded = np.pad(vector, (0, tried.unknowns.size - len(vector)))
        work = partial(_couplings, tried.prepared(padded, slopes=True))
        coupling = np.sum(list(spread(work, zip(tasks, shares, strict=True))), axis=0)
        at_zero, information = score_at_zero(scores, sizes)
        effects = mixture_effects(self.unknowns.setup)
        return Mixtures(effects, at_zero, information, coupling[:, :-1], coupling[:, -1], known)

    def prepared(self, vector: Floats, *, slopes: bool = False) -> Pass:
        return prepare_pass(
            self.plan,
            schedule_amounts(self.schedule, self.unknowns.rates(vector)),
            self.unknowns.readouts(vector),
            self.measured,
            slopes=self.slopes(vector) if slopes else None,
            blur=self.blur,
        )

    def _log_likelihood(self, vector: Floats) -> float:
        return sum(spread(partial(_log_likelihood, self.prepared(vector)), self._tasks()))

    def _tally(self, vector: Floats) -> tuple[float, list[Innovations]]:
        tasks, totals, total = self._tasks(), dict[int, Innovations](), 0.0
        weak = (self.plan.strengths < 1) & self.measured & self.unknowns.setup.learns_noise
        work, ratios = partial(_tallies, self.prepared(vector), self.measured, weak), []
        for task, tallies in zip(tasks, spread(work, tasks), strict=True):
            for (probe, *_), (log_likelihood, tally, leaks) in zip(task, tallies, strict=True):
                ratios.append(leaks)
                total += log_likelihood
                totals[probe] = (
                    Innovations(*summed([totals[probe], tally])) if probe in totals else tally
                )
        self._ratios.clear()
        self._ratios[vector.tobytes()] = np.concatenate(ratios)
        return -2 * total, list(totals.values())

    def _tasks(self) -> list[list[Block]]:
        blocks = shot_blocks(self.shots.packed, self.weights)
        size = -(-len(blocks) // _TASKS)
        return [blocks[start : start + size] for start in range(0, len(blocks), size)]


def shot_blocks(
    by_probe: Sequence[NDArray[np.uint8]], weights: Sequence[Floats] = ()
) -> list[Block]:
    each = zip(by_probe, weights or [np.ones(len(packed)) for packed in by_probe], strict=True)
    return [
        Block(probe, packed[start : start + _BLOCK], own[start : start + _BLOCK])
        for probe, (packed, own) in enumerate(each)
        for start in range(0, len(packed), _BLOCK)
    ]


def _log_likelihood(run: Pass, blocks: list[Block]) -> float:
    return sum(float(own @ follow_shots(run, probe, packed)[0]) for probe, packed, own in blocks)


def _score_sums(run: Pass, used: Integers, blocks: list[Block]) -> tuple[Any, ...]:
    def sums(block: Block) -> tuple[float, Floats, Floats]:
        logs, _, scores = follow_shots(run, block.probe, block.packed)
        roots = np.sqrt(block.weights)
        scores = scores.T[used] * roots
        return float(block.weights @ logs), scores @ roots, scores @ scores.T

    return tuple(summed(map(sums, blocks)))


def _tallies(
    run: Pass, measured: Flags, leaky: Flags, blocks: list[Block]
) -> list[tuple[float, Innovations, Floats]]:
    """With each shot's ratios for a leak at the reads that are `leaky`."""
    found = []
    for probe, packed, weights in blocks:
        logs, outcomes, means = predicted_outcomes(run, measured, probe, packed)
        leaks = leakage_ratios(outcomes, means, leaky) if leaky.any() else np.zeros((len(logs), 0))
        found.append((float(weights @ logs), tally_innovations(outcomes, means, weights), leaks))
    return found


def predicted_outcomes(
    run: Pass, measured: Flags, probe: int, packed: NDArray[np.uint8]
) -> tuple[Floats, Floats, Floats]:
    """The log-likelihoods; and the outcomes and their means given the past, in shape (shot, step,
    qubit) and 0 where not measured."""
    outcomes = (1 - 2 * unpack(packed, *measured.shape).astype(np.float32)) * measured
    means = np.zeros_like(outcomes)
    logs, means[:, measured], _ = follow_shots(run, probe, packed, means=True)
    return logs, outcomes, means


def _scatter_ratios(run: Pass, sides: list[Pass], steps: Floats, blocks: list[Block]) -> Floats:
    """g of `likelihood.mixtures` in shape (shot, qubit)."""
    found = []
    for probe, packed, _ in blocks:
        here, *others = (follow_shots(own, probe, packed)[0] for own in (run, *sides))
        found.append(scatter_ratios(np.array(others) - here, steps))
    return np.concatenate(found)


def _couplings(run: Pass, task: tuple[list[Block], Floats]) -> Floats:
    blocks, ratios = task
    parts = np.split(ratios, np.cumsum([len(block.packed) for block in blocks])[:-1])
    pairs = zip(blocks, parts, strict=True)
    return np.sum([follow_shots(run, *block[:2])[2].T @ part for block, part in pairs], axis=0)


def blur_for(shots: int) -> float:
    """A nearly impossible outcome of a direct read puts a spike into the likelihood, and spikes
    narrower than the error bars make those too small. So this share of direct reads is replaced by
    coin tosses, and the model is told so: it stays exact, and turns smooth."""
    return float(np.clip(settings.BLURRED_SHOTS / shots, settings.LEAST_BLUR, settings.MOST_BLUR))


def shot_likelihood(unknowns: Unknowns, shots: Shots) -> ShotLikelihood:
    return exact_likelihood(unknowns, blurred_shots(unknowns.setup, shots), blur_for(shots.total))


def blurred_shots(setup: Setup, shots: Shots) -> Shots:
    blur, random = blur_for(shots.total), np.random.default_rng(0)
    direct = np.flatnonzero(step_strengths(setup) == 1)
    blurred = tuple(block.copy() for block in shots.packed)
    for block, bit in product(blurred, direct):
        count = int(blur / 2 * len(block) + random.random())
        flipped = random.choice(len(block), count, replace=False)
        block[flipped, bit >> 3] ^= np.uint8(1 << (bit & 7))
    return replace(shots, packed=blurred)


def exact_likelihood(unknowns: Unknowns, shots: Shots, blur: float) -> ShotLikelihood:
    """For shots whose direct reads are already blurred."""
    schedule = trotter_schedule(unknowns.setup, unknowns.channels)
    plan = build_filter(unknowns.setup, unknowns.channels, schedule, shots.probes)
    return ShotLikelihood(unknowns, shots, plan.strengths > 0, blur, schedule, plan)
