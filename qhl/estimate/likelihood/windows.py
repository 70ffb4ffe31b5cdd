"""The likelihood of single shots of a large system, as a sum over windows:

    log L = Σ_windows Σ_steps log p(the centers' outcomes | the window's earlier outcomes).

Every outcome counts once. Each window is a task of its own.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from qhl.dynamics.channels import Channel
from qhl.dynamics.schedule import schedule_amounts, trotter_schedule
from qhl.dynamics.windows import Cutout, Window, cut_channels, cut_out, make_windows
from qhl.estimate import settings
from qhl.estimate.kinds import Constant
from qhl.estimate.likelihood.innovations import Innovations
from qhl.estimate.likelihood.mixtures import Mixtures, detuned, mixture_effects
from qhl.estimate.likelihood.shots import SingleBits
from qhl.estimate.likelihood.window_tasks import (
    MixtureTask,
    Task,
    drawn_score_sums,
    log_likelihood,
    mixture_sums,
    score_sums,
    tallies,
)
from qhl.estimate.solve.linear import Matrix, Quadratic, assembled
from qhl.estimate.solve.settling import Fit
from qhl.estimate.unknowns import Unknowns
from qhl.machine import spread
from qhl.model.arrays import Floats, Integers
from qhl.model.measurement import step_strengths
from qhl.model.noise import Noise, vague_width
from qhl.model.parts import coupling_graph
from qhl.progress import counting
from qhl.records.shots import Shots, split_by_qubits


class Scores(NamedTuple):
    """A quadratic, with the scores of groups of shots (group, unknown). They are summed over the
    windows as they are in `joint`, and with random signs in `apart`, as if unrelated."""

    quadratic: Quadratic
    joint: Floats
    apart: Floats


@dataclass(frozen=True, eq=False)
class WindowLikelihood(SingleBits):
    """With `trials`, each pass also serves the search for those terms and the sandwich errors,
    since a second pass through large windows would double the time of a fit. For the same reason,
    effects that mix shots are sized at a `coarse` fit, by the smallest windows."""

    windows: tuple[Window, ...]
    trials: tuple[str, ...] | None = None
    unused: frozenset[str] = frozenset()
    coarse: Fit | None = None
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
    ) -> Mixtures:
        """Each qubit's effects are sought in its own outcomes, and so in one window."""
        setup, qubits = self.unknowns.setup, range(self.unknowns.setup.qubits)
        _, vectors, steps = detuned(self.unknowns, vector, expected)
        middle, turned = vectors[0].mean(axis=0), self._widened(tuple(f"Z{q}" for q in qubits))
        raised = turned._tasks(middle + np.sum(vectors[:, 0] - middle, axis=0))
        tried, weak = self._widened(terms), self.measured & (step_strengths(setup) < 1)
        size, places = tried.unknowns.size, [list(window.qubits) for window in self.windows]
        tasks = [
            MixtureTask(plain, high.amounts - plain.amounts, steps[own], weak[:, own], sloped)
            for plain, high, own, sloped in zip(
                turned._tasks(middle), raised, places,
                tried._tasks(np.pad(vector, (0, size - len(vector))), slopes=True), strict=True,
            )
        ]  # fmt: skip
        effects = mixture_effects(setup)
        score, information = np.zeros(len(effects)), np.zeros((len(effects),) * 2)
        count, columns = len(effects), np.zeros((size, 2 * len(effects) + 1))
        for window, task, sums in zip(
            self.windows, tasks, spread(mixture_sums, tasks), strict=True
        ):
            own = [at for at, effect in enumerate(effects) if effect.qubit in window.centers]
            score[own], information[np.ix_(own, own)] = sums[:2]
            columns[task.sloped.columns[:, None], [*own, *np.add(own, count), -1]] += sums[2]
        coupling, weighted = columns[:, :count], columns[:, count:-1]
        return Mixtures(effects, score, information, coupling, columns[:, -1], 0.0, weighted)

    def expected_information(self, vector: Floats, count: int) -> Matrix:
        """Of `count` shots a probe, which each window draws from its own filter."""
        tasks = self._tasks(vector, slopes=True)
        found = zip(tasks, spread(partial(drawn_score_sums, count), tasks), strict=True)
        return assembled(((task.columns, *sums[1:3]) for task, sums in found), len(vector))[1]

    @cached_property
    def _cutouts(self) -> list[tuple[Cutout, Shots]]:
        setup, channels = self.unknowns.setup, self.unknowns.channels
        cutouts = cut_out(setup, channels, self.schedule, self.windows, self.unused)
        shots = split_by_qubits(self.shots, [window.qubits for window in self.windows])
        return list(zip(cutouts, shots, strict=True))

    def _widened(self, terms: tuple[str, ...]) -> Self:
        wider, unused = self.unknowns.with_trials(terms), set(terms) - {*self.unknowns.setup.terms}
        schedule = trotter_schedule(wider.setup, wider.channels)
        return replace(self, unknowns=wider, schedule=schedule, unused=frozenset(unused))

    def _with_trials(self, vector: Floats, terms: tuple[str, ...], groups: int) -> Scores:
        other = self._widened(terms)
        padded = np.pad(vector, (0, other.unknowns.size - len(vector)))
        found = other._scores(padded, groups, len(vector))
        self._costs[vector.tobytes()] = found.quadratic.cost
        return found

    def _scores(self, vector: Floats, groups: int, grouped: int = 0) -> Scores:
        """Groups keep only the first unknowns, which are `grouped`."""
        tasks, random = self._tasks(vector, slopes=True), np.random.default_rng(0)
        totals, (joint, apart) = [], np.zeros((2, groups, grouped))

        answers = counting(spread(partial(score_sums, groups), tasks), len(tasks), "window")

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
        return sum(spread(log_likelihood, self._tasks(vector)))

    def _tally(self, vector: Floats) -> tuple[float, list[Innovations]]:
        """An outcome is tested against the earlier ones of its own window."""
        probes, (steps, qubits) = len(self.shots.probes), self.measured.shape
        sums = np.zeros((4, probes, steps, qubits))
        lagged, total = np.zeros((2, settings.LAGS + 1, qubits, qubits)), 0.0
        answers = spread(tallies, self._tasks(vector))
        for (own, centers), (part, by_probe, pooled) in zip(self.windows, answers, strict=True):
            places, total = np.searchsorted(own, centers), total + part
            sums[..., centers] = by_probe[..., places]
            lagged[:, :, np.array(own)[:, None], centers] = pooled[..., places]
        # Only the sum over the probes is tested, so the first holds it all.
        return -2 * total, [Innovations(*sums[:, p], *(lagged * (p == 0))) for p in range(probes)]

    def _tasks(self, vector: Floats, *, slopes: bool = False) -> list[Task]:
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
                Task(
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
