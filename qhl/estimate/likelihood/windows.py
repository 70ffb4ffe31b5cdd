"""The likelihood of single shots of a large system, as a sum over windows:

    log L = Σ_windows Σ_steps log p(the centers' outcomes | the window's earlier outcomes).

Every outcome counts once. Each window is a task of its own, which builds its own filter.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qhl.dynamics.channels import Channel
from qhl.dynamics.filtering import Pass, build_filter, draw_shots, follow_shots, prepare_pass
from qhl.dynamics.schedule import schedule_amounts, trotter_schedule
from qhl.dynamics.windows import Cutout, Window, cut_channels, cut_out, make_windows
from qhl.estimate import settings
from qhl.estimate.kinds import Constant
from qhl.estimate.likelihood.innovations import Innovations, tally_innovations
from qhl.estimate.likelihood.shots import SingleBits, predicted_outcomes, shot_blocks
from qhl.estimate.solve.linear import Matrix, Quadratic, assembled
from qhl.estimate.unknowns import Unknowns
from qhl.machine import spread, summed
from qhl.model.arrays import Flags, Floats, Integers
from qhl.model.measurement import step_strengths
from qhl.model.noise import Noise, vague_width
from qhl.model.parts import coupling_graph
from qhl.progress import counting
from qhl.records.shots import Shots, split_by_qubits


class _Task(NamedTuple):
    """All in the window's own numbers. `columns` are the unknowns that the `slopes` are by."""

    cutout: Cutout
    shots: Shots
    amounts: Floats
    readouts: Mapping[str, Floats]
    measured: Flags
    blur: float
    slopes: tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array] | None
    columns: Integers


class Scores(NamedTuple):
    """A quadratic, with the scores of groups of shots (group, unknown). They are summed over the
    windows as they are in `joint`, and with random signs in `apart`, as if unrelated."""

    quadratic: Quadratic
    joint: Floats
    apart: Floats


@dataclass(frozen=True, eq=False)
class WindowLikelihood(SingleBits):
    """With `trials`, each pass also serves the search for those terms and the sandwich errors,
    since a second pass through large windows would double the time of a fit."""

    windows: tuple[Window, ...]
    trials: tuple[str, ...] | None = None
    unused: frozenset[str] = frozenset()
    _latest: list[Scores] = field(default_factory=list, init=False)

    def quadratic(self, vector: Floats) -> Quadratic:
        if self.trials is None:
            return self._scores(vector, 0).quadratic
        self._latest[:] = [self._with_trials(vector, self.trials, settings.SCORE_GROUPS)]
        wide, size = self._latest[0].quadratic, len(vector)
        return Quadratic(vector, wide.cost, wide.score[:size], wide.information[:size, :size])

    def trial_quadratic(self, vector: Floats, terms: tuple[str, ...]) -> Quadratic:
        if terms == self.trials and self._latest:
            return self._latest[0].quadratic
        return self._with_trials(vector, terms, 0).quadratic

    def group_scores(self) -> tuple[Floats, Floats]:
        """`joint` and `apart` of the latest quadratic."""
        return self._latest[0].joint, self._latest[0].apart

    def mixtures(
        self, vector: Floats, expected: Mapping[Channel, float], terms: tuple[str, ...] = ()
    ) -> None:
        return None

    def expected_information(self, vector: Floats, count: int) -> Matrix:
        """Of `count` shots a probe, which each window draws from its own filter."""
        tasks = self._tasks(vector, slopes=True)
        found = zip(tasks, spread(partial(_drawn_score_sums, count), tasks), strict=True)
        return assembled(((task.columns, *sums[1:3]) for task, sums in found), len(vector))[1]

    @cached_property
    def _cutouts(self) -> list[tuple[Cutout, Shots]]:
        setup, channels = self.unknowns.setup, self.unknowns.channels
        cutouts = cut_out(setup, channels, self.schedule, self.windows, self.unused)
        shots = split_by_qubits(self.shots, [window.qubits for window in self.windows])
        return list(zip(cutouts, shots, strict=True))

    def _with_trials(self, vector: Floats, terms: tuple[str, ...], groups: int) -> Scores:
        wider, unused = self.unknowns.with_trials(terms), set(terms) - {*self.unknowns.setup.terms}
        schedule = trotter_schedule(wider.setup, wider.channels)
        other = replace(self, unknowns=wider, schedule=schedule, unused=frozenset(unused))
        found = other._scores(np.pad(vector, (0, wider.size - len(vector))), groups, len(vector))
        self._costs[vector.tobytes()] = found.quadratic.cost
        return found

    def _scores(self, vector: Floats, groups: int, grouped: int = 0) -> Scores:
        """Groups keep only the first unknowns, which are `grouped`."""
        tasks, random = self._tasks(vector, slopes=True), np.random.default_rng(0)
        totals, (joint, apart) = [], np.zeros((2, groups, grouped))

        answers = counting(spread(partial(_score_sums, groups), tasks), len(tasks), "window")

        def blocks() -> Iterator[tuple[Integers, Floats, Floats]]:
            for task, sums in zip(tasks, answers, strict=True):
                totals.append(sums[0])
                own = task.columns[task.columns < grouped]
                joint[:, own] += sums[3][:, : len(own)]
                apart[:, own] += sums[3][:, : len(own)] * random.choice([-1, 1], (groups, 1))
                yield task.columns, *sums[1:3]

        score, information = assembled(blocks(), len(vector))
        self._costs[vector.tobytes()] = cost = -2 * sum(totals)
        return Scores(Quadratic(vector, cost, score, information), joint, apart)

    def _log_likelihood(self, vector: Floats) -> float:
        return sum(spread(_log_likelihood, self._tasks(vector)))

    def _tally(self, vector: Floats) -> tuple[float, list[Innovations]]:
        """An outcome is tested against the earlier ones of its own window."""
        probes, (steps, qubits) = len(self.shots.probes), self.measured.shape
        sums = np.zeros((4, probes, steps, qubits))
        lagged, total = np.zeros((2, settings.LAGS + 1, qubits, qubits)), 0.0
        answers = spread(_tallies, self._tasks(vector))
        for (own, centers), (part, by_probe, pooled) in zip(self.windows, answers, strict=True):
            places, total = np.searchsorted(own, centers), total + part
            sums[..., centers] = by_probe[..., places]
            lagged[:, :, np.array(own)[:, None], centers] = pooled[..., places]
        # Only the sum over the probes is tested, so the first holds it all.
        return -2 * total, [Innovations(*sums[:, p], *(lagged * (p == 0))) for p in range(probes)]

    def _tasks(self, vector: Floats, *, slopes: bool = False) -> list[_Task]:
        amounts = schedule_amounts(self.schedule, self.unknowns.rates(vector))
        readouts, tasks = self.unknowns.readouts(vector), []
        whole = self.slopes(vector) if slopes else None
        bits = np.arange(self.measured.size).reshape(self.measured.shape)
        for (qubits, _), (cutout, shots) in zip(self.windows, self._cutouts, strict=True):
            own, columns, mine = None, np.zeros(0, dtype=int), list(qubits)
            if whole:
                rows = whole[0][cutout.operations], *(m[bits[:, mine].ravel()] for m in whole[1:])
                columns = np.unique(np.concatenate([part.indices for part in rows]))
                own = rows[0][:, columns], rows[1][:, columns], rows[2][:, columns]
            tasks.append(
                _Task(
                    cutout, shots, amounts[cutout.operations],
                    {name: values[mine] for name, values in readouts.items()},
                    self.measured[:, mine], self.blur, own, columns,
                )
            )  # fmt: skip
        return tasks


def window_likelihood(unknowns: Unknowns, shots: Shots, blur: float, size: int) -> WindowLikelihood:
    """For shots that are already blurred. A free decay stands in for each coupling that is cut."""
    setup, noise = unknowns.setup, unknowns.expected_noise or Noise({})
    cuts = [cut for cut in cut_channels(setup) if cut not in unknowns.owners]
    members = (Constant(cut, vague_width(cut.kind, unknowns.duration)) for cut in cuts)
    noise = replace(noise, levels={**noise.levels, **dict.fromkeys(cuts, 0.0)})
    unknowns = replace(unknowns, members=(*unknowns.members, *members), expected_noise=noise)
    schedule, measured = trotter_schedule(setup, unknowns.channels), step_strengths(setup) > 0
    read = measured[:-1].any(axis=0) | measured[-1]
    windows = (w for w in make_windows(coupling_graph(setup), size) if read[[*w.centers]].any())
    return WindowLikelihood(unknowns, shots, measured, blur, schedule, tuple(windows))


def _prepared(task: _Task) -> Pass | None:
    """None if there is no outcome to score."""
    setup, centers, channels, schedule, _ = task.cutout
    if not task.measured[:, centers].any():
        return None
    plan = build_filter(setup, channels, schedule, task.shots.probes, mixed=True)
    return prepare_pass(
        plan, task.amounts, task.readouts, task.measured, slopes=task.slopes, blur=task.blur,
        scored=centers,
    )  # fmt: skip


def _log_likelihood(task: _Task) -> float:
    run = _prepared(task)
    return (
        sum(follow_shots(run, *b[:2])[0].sum() for b in shot_blocks(task.shots.packed))
        if run
        else 0.0
    )


def _score_sums(groups: int, task: _Task) -> tuple[float, Floats, Floats, Floats]:
    """The log-likelihood, score, outer products, and each group's score about their mean."""
    run, count, total, done = _prepared(task), len(task.columns), 0.0, 0
    products, grouped = np.zeros((count, count)), np.zeros((max(groups, 1), count))
    for block in shot_blocks(task.shots.packed) if run else ():
        assert run is not None
        logs, _, scores = follow_shots(run, block.probe, block.packed)
        total, scores = total + logs.sum(), scores.astype(float)
        products += scores.T @ scores
        shot = np.arange(len(scores))
        place, shape = ((done + shot) % len(grouped), shot), (len(grouped), len(shot))
        grouped += sparse.csr_array((np.ones(len(shot)), place), shape=shape) @ scores
        done += len(shot)
    return total, grouped.sum(axis=0), products, (grouped - grouped.mean(axis=0))[:groups]


def _drawn_score_sums(count: int, task: _Task) -> tuple[float, Floats, Floats, Floats]:
    run, random = _prepared(task), np.random.default_rng(0)
    probes = range(len(task.shots.probes)) if run else ()
    drawn = tuple(draw_shots(run, p, count, task.measured.size, random) for p in probes if run)
    return _score_sums(0, task._replace(shots=replace(task.shots, packed=drawn)))


def _tallies(task: _Task) -> tuple[float, Floats, Floats]:
    """The log-likelihood; the first four of `Innovations` by probe; and the last two pooled."""
    run, (steps, qubits), total = _prepared(task), task.measured.shape, 0.0
    assert run is not None
    by_probe, lagged = np.zeros((4, len(task.shots.probes), steps, qubits)), []
    for probe, packed, _ in shot_blocks(task.shots.packed):
        logs, outcomes, means = predicted_outcomes(run, task.measured, probe, packed)
        tally, total = tally_innovations(outcomes, means), total + logs.sum()
        by_probe[:, probe] += tally[:4]
        lagged.append(tally[4:])
    return total, by_probe, np.array(summed(lagged))
