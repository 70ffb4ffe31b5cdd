"""The likelihood of single shots, each filtered through its own outcomes."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qhl.dynamics.filtering import Filter, Pass, build_filter, follow_shots, prepare_pass
from qhl.dynamics.schedule import Schedule, schedule_amounts, trotter_schedule
from qhl.estimate.descent import Goodness
from qhl.estimate.innovations import Innovations, judge_innovations, tally_innovations
from qhl.estimate.parameters import Parameters
from qhl.estimate.quadratic import Quadratic
from qhl.machine import spread, summed
from qhl.model.arrays import Flags, Floats, Integers
from qhl.model.measurement import step_strengths
from qhl.model.noise import RATE_NAMES
from qhl.records.shots import Shots, unpack

# Shots per block. Their scores are summed at once, so memory does not grow with the shots.
_BLOCK = 1024
# Each task answers with a whole information matrix, so there should not be many more than workers.
_TASKS = 18
# A nearly impossible outcome of a projective read puts a spike into the likelihood, and spikes that
# are narrower than the error bars make those too small. So about this many shots get their direct
# reads replaced by coin tosses, and the model is told so: it stays exact, and turns smooth.
_BLURRED_SHOTS = 100
_LEAST_BLUR, _MOST_BLUR = 2e-4, 0.2
_SCREENING_SHOTS = 1500

Block = tuple[int, NDArray[np.uint8]]


@dataclass(frozen=True, eq=False)
class ShotLikelihood:
    """`measured` (step, qubit) selects the outcomes that count."""

    parameters: Parameters
    schedule: Schedule
    plan: Filter
    shots: Shots
    measured: Flags
    blur: float

    @property
    def limits(self) -> tuple[Floats, Floats] | None:
        """Probabilities need rates of at least zero, and a readout's loss to exceed its offset."""
        parameters = self.parameters
        if not parameters.noise_entries:
            return None
        expected = parameters.noise(np.zeros(parameters.size))
        unit = dict(
            zip(
                parameters.noise_entries,
                np.eye(parameters.size)[parameters.noise_part],
                strict=True,
            )
        )
        rows, floors = [], []
        for (name, qubit), row in unit.items():
            level = getattr(expected, name)[qubit]
            if name in RATE_NAMES:
                rows.append(row)
                floors.append(-level)
            elif name.endswith("loss"):
                partner = name.replace("loss", "offset")
                for sign in (1, -1):
                    rows.append(row + sign * unit[partner, qubit])
                    floors.append(-level - sign * getattr(expected, partner)[qubit])
        return np.array(rows), np.array(floors)

    def physical(self, vector: Floats) -> Floats:
        """The vector with its noise moved inside the limits."""
        vector, limits = vector.copy(), self.limits
        for row, floor in zip(*limits, strict=True) if limits else ():
            vector[np.argmax(row)] += max(0.0, floor - row @ vector)  # the rate, or the loss
        return vector

    def cost(self, vector: Floats) -> float:
        return -2 * sum(spread(partial(_log_likelihood, self.prepared(vector)), self._tasks()))

    def quadratic(self, vector: Floats) -> Quadratic:
        """The scores' outer products stand in for the Fisher matrix."""
        vector = self.physical(vector)
        run = self.prepared(vector, slopes=True)
        used = np.unique(run.program.slope_parameter)
        total, used_score, products = summed(spread(partial(_score_sums, run, used), self._tasks()))
        score, information = np.zeros(len(vector)), np.zeros((len(vector), len(vector)))
        score[used], information[np.ix_(used, used)] = used_score, products
        return Quadratic(vector, -2 * total, score, information)

    def trial_quadratic(self, vector: Floats, terms: tuple[str, ...]) -> Quadratic:
        wider = exact_likelihood(self.parameters.with_trials(terms), self.shots, self.blur)
        return wider.quadratic(np.pad(vector, (0, wider.parameters.size - len(vector))))

    def until(self, step: int, vector: Floats) -> "ShotLikelihood":
        early = np.arange(len(self.measured))[:, None] < step
        return replace(self, measured=self.measured & early)

    def thinned(self, count: int) -> "ShotLikelihood":
        """With about `count` shots, spread evenly over the run."""
        stride = self.shots.total // count
        if stride <= 1:
            return self
        packed = tuple(block[::stride] for block in self.shots.packed)
        return replace(self, shots=replace(self.shots, packed=packed))

    def foreseen(self, vector: Floats, known: int, wanted: int) -> int:
        return wanted  # monitoring keeps each filter on track

    def screening(self) -> "ShotLikelihood":
        return self.thinned(_SCREENING_SHOTS)

    def reweighted(self, vector: Floats, fitted: float) -> "ShotLikelihood":
        return self

    def goodness(self, vector: Floats, fitted: float) -> Goodness:
        return judge_innovations(self.innovations(vector), fitted)

    def innovations(self, vector: Floats) -> list[Innovations]:
        """For each probe, how its outcomes differ from what each shot's past predicted."""
        tasks, totals = self._tasks(), dict[int, Innovations]()
        work = partial(_tallies, self.prepared(vector), self.measured)
        for task, tallies in zip(tasks, spread(work, tasks), strict=True):
            for (probe, _), tally in zip(task, tallies, strict=True):
                totals[probe] = (
                    Innovations(*summed([totals[probe], tally])) if probe in totals else tally
                )
        return list(totals.values())

    def prepared(self, vector: Floats, *, slopes: bool = False) -> Pass:
        parameters, vector = self.parameters, self.physical(vector)
        amounts = schedule_amounts(self.schedule, parameters.rates(vector))
        derivatives = None
        if slopes:
            qubit = np.indices(self.measured.shape)[1].ravel()
            direct = self.plan.strengths.ravel() == 1
            derivatives = (
                parameters.slopes(self.schedule),
                parameters.readout_slopes("loss", qubit, direct),
                parameters.readout_slopes("offset", qubit, direct),
            )
        noise = parameters.noise(vector)
        return prepare_pass(
            self.plan, amounts, noise, self.measured, slopes=derivatives, blur=self.blur
        )

    def _tasks(self) -> list[list[Block]]:
        blocks = [
            (probe, packed[start : start + _BLOCK])
            for probe, packed in enumerate(self.shots.packed)
            for start in range(0, len(packed), _BLOCK)
        ]
        size = -(-len(blocks) // _TASKS)
        return [blocks[start : start + size] for start in range(0, len(blocks), size)]


def _log_likelihood(run: Pass, blocks: list[Block]) -> float:
    return sum(follow_shots(run, *block)[0] for block in blocks)


def _score_sums(run: Pass, used: Integers, blocks: list[Block]) -> tuple[Any, ...]:
    def sums(block: Block) -> tuple[float, Floats, Floats]:
        log_likelihood, _, scores = follow_shots(run, *block)
        scores = scores.T[used].astype(float)
        return log_likelihood, scores.sum(axis=1), scores @ scores.T

    return tuple(summed(map(sums, blocks)))


def _tallies(run: Pass, measured: Flags, blocks: list[Block]) -> list[Innovations]:
    tallies = []
    for probe, packed in blocks:
        bits = unpack(packed, *measured.shape)
        outcomes = (1 - 2 * bits.astype(np.float32)) * measured
        means = np.zeros_like(outcomes)
        means[:, measured] = follow_shots(run, probe, packed, means=True)[1]
        tallies.append(tally_innovations(outcomes, means))
    return tallies


def blur_for(shots: int) -> float:
    return float(np.clip(_BLURRED_SHOTS / shots, _LEAST_BLUR, _MOST_BLUR))


def shot_likelihood(parameters: Parameters, shots: Shots) -> ShotLikelihood:
    blur, random = blur_for(shots.total), np.random.default_rng(0)
    direct = np.flatnonzero(step_strengths(parameters.experiment) == 1)
    blurred = tuple(block.copy() for block in shots.packed)
    for block, bit in product(blurred, direct):
        count = int(blur / 2 * len(block) + random.random())
        flipped = random.choice(len(block), count, replace=False)
        block[flipped, bit >> 3] ^= np.uint8(1 << (bit & 7))
    return exact_likelihood(parameters, replace(shots, packed=blurred), blur)


def exact_likelihood(parameters: Parameters, shots: Shots, blur: float) -> ShotLikelihood:
    """For shots whose direct reads are already blurred."""
    schedule = trotter_schedule(parameters.experiment, parameters.channels)
    plan = build_filter(parameters.experiment, parameters.channels, schedule, shots.probes)
    return ShotLikelihood(parameters, schedule, plan, shots, plan.strengths > 0, blur)
