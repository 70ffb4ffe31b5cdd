"""The likelihood of voltage traces, each filtered through its own samples.

A sample y = z + noise of variance 1/κ, with κ = 2ηΓ·dt, is a weak measurement in the middle of its
step. With u = tanh(κy), it acts as the outcome u of a qubit's ancilla would, and its density is

    p(y) = (1 + u·⟨Z⟩)·cosh(κy)·exp(−κ(y² + 1)/2)·√(κ/2π).

What the amplifier misses dephases the qubit by exp(−(1 − η)Γ·dt).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse, special

from qhl.dynamics.channels import Channel
from qhl.dynamics.filtering import Pass, build_filter, follow_shots, prepare_pass
from qhl.dynamics.schedule import schedule_amounts
from qhl.dynamics.simulation import make_schedule
from qhl.estimate import settings
from qhl.estimate.likelihood.innovations import Innovations, judge_innovations, tally_innovations
from qhl.estimate.likelihood.shots import SingleShots, blur_for
from qhl.estimate.solve.descent import Goodness, Limits, either, least_of
from qhl.estimate.solve.linear import Quadratic
from qhl.estimate.unknowns import Unknowns
from qhl.machine import spread, summed
from qhl.model.arrays import Flags, Floats, Integers
from qhl.model.noise import AMPLIFIER, on
from qhl.records.traces import Traces

# Samples per task, which bounds its memory.
_SAMPLES = 200_000
_TANGENTS = 1.0, 0.6, 0.3, 0.1  # efficiencies; between them the curve is missed by under 0.03·Γ


class _Amplifier(NamedTuple):
    """For each qubit. `columns` (kind, qubit) are the unknowns of `AMPLIFIER`, or −1."""

    gain: Floats
    offset: Floats
    precision: Floats
    columns: Integers


class _Task(NamedTuple):
    """Traces of one probe that share a program. `read` (step, qubit) is what that measures, with
    the final read, if any, as a further step."""

    run: Pass
    probe: int
    samples: Floats
    final: Floats | None
    read: Flags
    amplifier: _Amplifier
    size: int


@dataclass(frozen=True, eq=False)
class TraceLikelihood(SingleShots):
    shots: Traces
    # For each qubit: the number of samples, and the sums of their scaled innovations' squares and
    # of their products with the next.
    _noise: list[Floats] = field(default_factory=list, init=False)

    @cached_property
    def limits(self) -> Limits:
        """Dephasing may cancel what the amplifier misses, down to −(1 − η)·Γ, so that an overstated
        Γ does no harm. Tangents stand for that curve in log η."""
        unknowns, (rows, floor) = self.unknowns, super().limits
        unit, tangents = sparse.eye_array(unknowns.size, format="csr"), []
        for qubit, gamma in enumerate(unknowns.setup.monitoring):
            own, log = (unknowns.column(on(n, qubit)) for n in ("dephasing", "log_efficiency"))
            if min(own, log) < 0 or unknowns.setup.learn_rates:
                continue
            floor, stated = floor - gamma * rows[:, own].toarray(), unknowns.setup.efficiency or 1.0
            for eta in _TANGENTS:
                least = gamma * (eta * (1 + np.log(stated / eta)) - 1)
                tangents.append(Limits(unit[[own]] - gamma * eta * unit[[log]], np.array([least])))
        each, floors = zip(Limits(rows, floor), *tangents, strict=True)
        return Limits(sparse.vstack(each, format="csr"), np.concatenate(floors))

    def thinned(self, count: int) -> Self:
        if (stride := self.shots.total // count) <= 1:
            return self
        own = {n: v[:, ::stride] for n, v in vars(self.shots).items() if isinstance(v, np.ndarray)}
        return replace(self, shots=replace(self.shots, **own))  # type: ignore[arg-type]

    def quadratic(self, vector: Floats) -> Quadratic:
        total, score, products = summed(spread(_score_sums, self._tasks(vector, slopes=True)))
        self._costs[vector.tobytes()] = -2 * total
        return Quadratic(vector, -2 * total, score, products)

    def trial_quadratic(self, vector: Floats, terms: tuple[str, ...]) -> Quadratic:
        wider = replace(self, unknowns=self.unknowns.with_trials(terms))
        return wider.quadratic(np.pad(vector, (0, wider.unknowns.size - len(vector))))

    def mixtures(
        self, vector: Floats, expected: Mapping[Channel, float], terms: tuple[str, ...] = ()
    ) -> None:
        return None

    def goodness(self, vector: Floats, fitted: float) -> Goodness:
        """Colored noise makes every other test fail, so it is then the only one."""
        found = judge_innovations(self.innovations(vector), self.shots.total)
        if colored := self.correlations(vector):
            qubit, echo = max(colored.items(), key=lambda entry: abs(entry[1]))
            # Slow noise has this many times the power, once in the scores and once in their spread.
            excess = ((1 + abs(echo)) / (1 - min(abs(echo), 0.99))) ** 2
            return Goodness(
                1e3 * excess, 1e3, 0.0, False, f"the whiteness of qubit {qubit}'s noise"
            )
        count, squares, _ = self._noise[0]
        pulls = (squares - count) / np.sqrt(2 * np.maximum(count, 1))
        level = least_of(len(count), 2 * float(special.ndtr(-np.abs(pulls).max())))
        if found.p_value is None:
            return found
        test = (
            f"the size of qubit {np.abs(pulls).argmax()}'s noise"
            if level < found.p_value
            else found.test
        )
        return found._replace(p_value=either(found.p_value, level), test=test)

    def correlations(self, vector: Floats) -> dict[int, float]:
        """Of the noise in neighboring samples, for the qubits where that is not white."""
        self.innovations(vector)
        count, squares, echoes = self._noise[0]
        echo = echoes / np.maximum(squares, 1e-300)
        least = np.maximum(settings.COLORED, settings.CLEAR / np.sqrt(np.maximum(count, 1)))
        return {int(qubit): float(echo[qubit]) for qubit in np.flatnonzero(np.abs(echo) > least)}

    def amplifier(self, vector: Floats) -> _Amplifier:
        unknowns, setup = self.unknowns, self.unknowns.setup
        columns = np.array(
            [[unknowns.column(on(n, q)) for q in range(setup.qubits)] for n in AMPLIFIER]
        )
        log_gain, log_efficiency, offset = np.append(vector, 0)[columns]
        efficiency = (setup.efficiency or 1.0) * np.exp(log_efficiency)
        return _Amplifier(
            np.exp(log_gain), offset, 2 * efficiency * setup.monitoring * setup.dt, columns
        )

    def _log_likelihood(self, vector: Floats) -> float:
        return sum(spread(_log_likelihood, self._tasks(vector)))

    def _tally(self, vector: Floats) -> tuple[float, list[Innovations]]:
        tasks, steps = list(self._tasks(vector)), len(self.measured) + 1
        totals, noise, by_probe = 0.0, list[Floats](), dict[int, list[Innovations]]()
        for task, (total, tally, sums) in zip(tasks, spread(_tallies, tasks), strict=True):
            padded = (np.pad(part, ((0, steps - len(part)), (0, 0))) for part in tally[:4])
            by_probe.setdefault(task.probe, []).append(Innovations._make([*padded, *tally[4:]]))
            totals, noise = totals + total, [*noise, sums]
        self._noise[:] = [np.sum(noise, axis=0)]
        return -2 * totals, [Innovations(*summed(own)) for own in by_probe.values()]

    def _tasks(self, vector: Floats, *, slopes: bool = False) -> Iterator[_Task]:
        unknowns, traces, amplifier = self.unknowns, self.shots, self.amplifier(vector)
        setup, rates, steps = (
            unknowns.setup_at(vector),
            unknowns.rates(vector),
            int(self.measured.any(axis=1).sum()),
        )
        halves = 1 + (setup.evolution == "continuous")
        times = np.arange(halves * steps + 1) * setup.dt / halves
        unwatched = replace(setup, mode="projective")
        schedule = make_schedule(unwatched, unknowns.channels, times, rates, rough=True)
        amounts, readouts = schedule_amounts(schedule, rates), unknowns.readouts(vector)
        of_amounts = unknowns.slopes(vector, schedule) if slopes else None
        # Traces with a final read need a program for each length. The others just fall silent.
        ends = (
            traces.lengths if traces.final is not None else np.full(traces.lengths.shape, steps + 1)
        )
        ends = np.where(traces.lengths > 0, np.minimum(ends, steps + 1), 0)
        for end in np.unique(ends[ends > 0]).tolist():
            length, closed = min(end, steps), end <= steps
            stops = np.append(schedule.reads[1::halves][:length], schedule.reads[halves * length])
            own = replace(schedule, reads=np.append(0, stops[: length + closed]))
            final = "projective" if closed else "weak"
            shape = replace(
                setup, steps=length + closed, duration=setup.dt * (length + closed), final=final
            )
            plan = build_filter(shape, unknowns.channels, own, traces.probes, mixed=True)
            run = _prepared(unknowns, plan, amounts, readouts, of_amounts, self.blur)
            heard = np.isfinite(traces.signal[:, :, :length][ends == end]).any(axis=0)
            lost = setup.monitoring * setup.dt - heard * amplifier.precision / 2
            cosine = np.vstack([np.exp(-lost), np.zeros((int(closed), setup.qubits))])[
                plan.strengths > 0
            ]
            weak = cosine > 0
            readings = run.readings._replace(
                contrast=np.where(weak, 1.0, run.readings.contrast), cosine=cosine, analog=True
            )
            for probe, chosen in enumerate(ends == end):
                shots = np.flatnonzero(chosen)
                for part in (
                    np.array_split(shots, 1 + len(shots) * len(cosine) // _SAMPLES)
                    if len(shots)
                    else ()
                ):
                    last = (
                        traces.final[probe, part] if closed and traces.final is not None else None
                    )
                    yield _Task(
                        replace(run, readings=readings), probe, traces.signal[probe, part, :length],
                        last, plan.strengths > 0, amplifier, len(vector),
                    )  # fmt: skip


def trace_likelihood(unknowns: Unknowns, traces: Traces) -> TraceLikelihood:
    """For traces in units of z, with their final reads apart."""
    blur, random = blur_for(traces.total), np.random.default_rng(0)
    if traces.final is not None:
        flipped = random.random(traces.final.shape) < blur / 2
        traces = replace(traces, final=np.where(flipped, -traces.final, traces.final))
    return TraceLikelihood(unknowns, traces, np.ones(traces.signal.shape[2:], dtype=bool), blur)


def _prepared(
    unknowns: Unknowns,
    plan: Any,
    amounts: Floats,
    readouts: Mapping[str, Floats],
    of_amounts: Any,
    blur: float,
) -> Pass:
    """After the unknowns, the scores have two columns for each place (step, qubit): by a weak
    outcome, and by the logarithm of the coherence that it leaves."""
    slopes, strength = None, plan.strengths.ravel()
    if of_amounts is not None:
        weak, qubit = (strength > 0) & (strength < 1), np.indices(plan.strengths.shape)[1].ravel()
        none = sparse.csr_array((len(weak), len(weak)))
        # The pass multiplies a loss by minus the strength.
        by_outcome = sparse.diags_array(-1.0 * weak / np.where(weak, strength, 1))
        loss, offset = (unknowns.readout_slopes(part, qubit, ~weak) for part in ("loss", "offset"))
        slopes = (
            sparse.hstack([of_amounts, sparse.csr_array((len(amounts), 2 * len(weak)))], "csr"),
            sparse.hstack([loss, by_outcome, none], "csr"),
            sparse.hstack([offset, none, sparse.diags_array(1.0 * weak)], "csr"),
        )
    return prepare_pass(plan, amounts, readouts, plan.strengths > 0, slopes=slopes, blur=blur)


def _followed(task: _Task, *, means: bool = False) -> tuple[Floats, Floats, Floats, Floats, Flags]:
    """Each trace's log-likelihood; the kernel's means and scores; y; and where it has samples."""
    gain, offset, precision, _ = task.amplifier
    heard = np.isfinite(task.samples)
    y = np.where(heard, (task.samples - offset) / gain, 0)
    outcomes = np.tanh(pull := precision * y)
    if task.final is not None:
        outcomes = np.hstack([outcomes, task.final[:, None]])
    logs, expected, scores = follow_shots(task.run, task.probe, outcomes[:, task.read], means=means)
    size = np.log(np.where(precision > 0, precision, 1)) / 2 - np.log(gain) - precision / 2
    plain = np.log1p(np.exp(-2 * np.abs(pull))) + np.abs(pull) - pull * y / 2 + size
    # The kernel gives ½ for a sample that is not there, which does not depend on the unknowns.
    return logs + np.sum(plain * heard, axis=(1, 2)), expected, scores, y, heard


def _log_likelihood(task: _Task) -> float:
    return float(_followed(task)[0].sum())


def _score_sums(task: _Task) -> tuple[float, Floats, Floats]:
    logs, _, found, y, heard = _followed(task)
    (gain, _, precision, columns), scores = task.amplifier, found[:, : task.size].astype(float)
    if (columns >= 0).any():
        extra = found[:, task.size :].reshape(len(y), 2, *task.read.shape)[:, :, : y.shape[1]]
        u = np.tanh(precision * y)
        by_pull = (1 - u**2) * extra[:, 0] + u * (1 - extra[:, 1])
        by_y = precision * (by_pull - y)
        by_efficiency = precision * (y * by_pull + (extra[:, 1] - y**2 - 1) / 2) + 0.5
        for own, slope in zip(columns, (-y * by_y - 1, by_efficiency, -by_y / gain), strict=True):
            scores[:, own[own >= 0]] += np.sum(slope * heard, axis=1)[:, own >= 0]
    return float(logs.sum()), scores.sum(axis=0), scores.T @ scores


def _tallies(task: _Task) -> tuple[float, Innovations, Floats]:
    """Samples are scaled to a noise of variance 1."""
    logs, expected, _, y, heard = _followed(task, means=True)
    means, root, length = (
        np.zeros((len(y), *task.read.shape)),
        np.sqrt(task.amplifier.precision),
        y.shape[1],
    )
    means[:, task.read] = expected
    outcomes, variance = np.zeros(means.shape), 1 - means**2
    variance[:, :length] = heard * (1 + root**2 * variance[:, :length])
    outcomes[:, :length], means[:, :length] = root * y, root * heard * means[:, :length]
    if task.final is not None:
        outcomes[:, -1] = task.final
    scaled = (outcomes - means)[:, :length] / np.sqrt(variance[:, :length] + ~heard)
    sums = [part.sum(axis=(0, 1)) for part in (heard, scaled**2, scaled[:, 1:] * scaled[:, :-1])]
    return float(logs.sum()), tally_innovations(outcomes, means, variance=variance), np.array(sums)
