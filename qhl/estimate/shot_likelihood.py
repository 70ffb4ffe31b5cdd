"""The likelihood of single shots, each filtered through its own outcomes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from qhl.dynamics.filtering import Filter, Pass, build_filter, follow_shots, prepare_pass
from qhl.dynamics.schedule import Schedule, schedule_amounts, trotter_schedule
from qhl.estimate.descent import Goodness
from qhl.estimate.innovations import Innovations, judge_innovations, tally_innovations
from qhl.estimate.parameters import Parameters
from qhl.estimate.quadratic import Quadratic
from qhl.machine import parallel_sum
from qhl.model.arrays import Flags, Floats
from qhl.model.noise import RATE_NAMES
from qhl.records.shots import Shots

# Shots per task. Their scores are summed at once, so memory does not grow with the shots.
_BLOCK = 1024
# Without learned noise, a projective read is taken to fail this rarely. Otherwise each shot with a
# nearly impossible outcome would put a spike into the likelihood.
_BLUR = 2e-4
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
                    floors.append(_BLUR - level - sign * getattr(expected, partner)[qubit])
        return np.array(rows), np.array(floors)

    def physical(self, vector: Floats) -> Floats:
        """The vector with its noise moved inside the limits."""
        vector, limits = vector.copy(), self.limits
        for row, floor in zip(*limits, strict=True) if limits else ():
            vector[np.argmax(row)] += max(0.0, floor - row @ vector)  # the rate, or the loss
        return vector

    def cost(self, vector: Floats) -> float:
        run = self.prepared(vector)

        def work(block: Block) -> tuple[float]:
            return (follow_shots(run, *block)[0],)

        return -2 * parallel_sum(work, self._blocks())[0]

    def quadratic(self, vector: Floats) -> Quadratic:
        """The scores' outer products stand in for the Fisher matrix."""
        vector = self.physical(vector)
        run = self.prepared(vector, slopes=True)
        used = np.unique(run.program.slope_parameter)

        def work(block: Block) -> tuple[float, Floats, Floats]:
            log_likelihood, _, scores = follow_shots(run, *block)
            scores = scores.T[used].astype(float)
            return log_likelihood, scores.sum(axis=1), scores @ scores.T

        total, used_score, products = parallel_sum(work, self._blocks())
        score, information = np.zeros(len(vector)), np.zeros((len(vector), len(vector)))
        score[used], information[np.ix_(used, used)] = used_score, products
        return Quadratic(vector, -2 * total, score, information)

    def until(self, step: int) -> "ShotLikelihood":
        early = np.arange(len(self.measured))[:, None] < step
        return replace(self, measured=self.measured & early)

    def thinned(self, count: int) -> "ShotLikelihood":
        """With about `count` shots, spread evenly over the run."""
        stride = self.shots.total // count
        if stride <= 1:
            return self
        packed = tuple(block[::stride] for block in self.shots.packed)
        return replace(self, shots=replace(self.shots, packed=packed))

    def screening(self) -> "ShotLikelihood":
        return self.thinned(_SCREENING_SHOTS)

    def reweighted(self, vector: Floats, fitted: float) -> "ShotLikelihood":
        return self

    def goodness(self, vector: Floats, fitted: float) -> Goodness:
        return judge_innovations(self.innovations(vector), fitted)

    def innovations(self, vector: Floats) -> list[Innovations]:
        """For each probe, how its outcomes differ from what each shot's past predicted."""
        run = self.prepared(vector)

        def work(block: Block) -> Innovations:
            probe, packed = block
            bits = replace(self.shots, packed=(packed,)).bits(0)
            outcomes = (1 - 2 * bits.astype(np.float32)) * self.measured
            means = np.zeros_like(outcomes)
            means[:, self.measured] = follow_shots(run, probe, packed, means=True)[1]
            return tally_innovations(outcomes, means)

        return [
            Innovations(*parallel_sum(work, self._blocks(probe)))
            for probe in range(len(self.shots.probes))
        ]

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
        blur = 0.0 if parameters.noise_entries else _BLUR
        noise = parameters.noise(vector)
        return prepare_pass(self.plan, amounts, noise, self.measured, slopes=derivatives, blur=blur)

    def _blocks(self, only: int | None = None) -> Iterator[Block]:
        for probe, packed in enumerate(self.shots.packed):
            for start in range(0, len(packed) if only in (None, probe) else 0, _BLOCK):
                yield probe, packed[start : start + _BLOCK]


def shot_likelihood(parameters: Parameters, shots: Shots) -> ShotLikelihood:
    schedule = trotter_schedule(parameters.experiment, parameters.channels)
    plan = build_filter(parameters.experiment, parameters.channels, schedule, shots.probes)
    return ShotLikelihood(parameters, schedule, plan, shots, plan.strengths > 0)
