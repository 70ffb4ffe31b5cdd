"""From a vector of unknowns to the operations that predict the data.

A fit asks for thousands of vectors, and those of about the same speed and shape can share one
schedule, so schedules are kept. The runs of a sweep are joined into one.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qhl.dynamics.channels import Channel
from qhl.dynamics.pieces import Wanted
from qhl.dynamics.schedule import Schedule, in_sequence, qubit_speeds
from qhl.dynamics.simulation import known_rates, make_schedule
from qhl.estimate.kinds import TIME_OFFSET, octave
from qhl.estimate.unknowns import Unknowns
from qhl.model.arrays import Floats, Integers

_KEPT_OPERATIONS = 3e6  # some 200 MB
_LOOKS = 16  # times at which a run's speed is judged; substeps find what lies between


class Run(NamedTuple):
    """One evolution from the probes through `times`, at some values of what was swept."""

    settings: Mapping[str, float]
    times: Floats


class Route(NamedTuple):
    """Operation i takes its rate at instants[place[i]], where the `unknowns` have that instant's
    settings and expect the rates `known`. A time offset adds its `lead` to the weights."""

    schedule: Schedule
    lead: Floats
    instants: Floats
    place: Integers
    known: Floats
    unknowns: Unknowns
    settings: Mapping[str, Floats]

    def applied(self, vector: Floats) -> tuple[Schedule, Floats]:
        """The schedule, and each operation's rate."""
        schedule, table = self.schedule, self.unknowns.changed(vector, self.known, self.instants)
        if TIME_OFFSET in self.unknowns.owners:
            offset = vector[self.unknowns.column(TIME_OFFSET)]
            schedule = replace(schedule, weight=schedule.weight + offset * self.lead)
        return schedule, table[schedule.channel, self.place]

    def slopes(self, vector: Floats, schedule: Schedule, rates: Floats) -> sparse.csr_array:
        """d amount / d vector for each operation."""
        swept = {name: values[self.place] for name, values in self.settings.items()}
        slopes, leading = self.unknowns.slopes(vector, schedule, swept), np.flatnonzero(self.lead)
        if len(leading):
            place = leading, np.full_like(leading, self.unknowns.column(TIME_OFFSET))
            slopes += sparse.csr_array(((self.lead * rates)[leading], place), shape=slopes.shape)
        return slopes


@dataclass(frozen=True, eq=False)
class Evolving:
    """Runs that are followed together, and the `rows` of the data that they give."""

    unknowns: Unknowns
    runs: Sequence[Run]
    wanted: Wanted
    rows: Integers
    stiff: bool
    kept: dict[Hashable, Route]

    def route(
        self, vector: Floats, *, rough: bool = False, channels: tuple[Channel, ...] | None = None
    ) -> Route:
        """`channels` may have taps after those of the unknowns."""
        unknowns, channels = self.unknowns, channels or self.unknowns.channels
        levels, kind = [0] * len(self.runs), (len(channels), False, (), 0)
        if unknowns.setup.evolution == "continuous":
            column = unknowns.column(TIME_OFFSET)
            offset = octave(abs(vector[column]) * unknowns.widest + 1) if column >= 0 else 0
            levels = self._levels(vector)
            kind = len(channels), rough, unknowns.shape(vector), offset  # type: ignore[assignment]
        if (key := (self._names, tuple(levels), kind)) not in self.kept:
            if sum(len(old.place) for old in self.kept.values()) > _KEPT_OPERATIONS:
                self.kept.clear()
            for run, name, level in zip(self.runs, self._names, levels, strict=True):
                if ((name,), (level,), kind) not in self.kept:
                    speed = 0.75 * 2.0**level  # the middle of its octave
                    own = self._route(run, vector, channels, rough, speed)
                    self.kept[(name,), (level,), kind] = own
            each = [self.kept[(n,), (at,), kind] for n, at in zip(self._names, levels, strict=True)]
            self.kept[key] = each[0] if len(each) == 1 else self._joined(each)
        return self.kept[key]

    def amounts(self, vector: Floats, *, rough: bool = False) -> tuple[Schedule, Floats]:
        schedule, rates = self.route(vector, rough=rough).applied(vector)
        return schedule, schedule.weight * rates

    @cached_property
    def _names(self) -> tuple[Hashable, ...]:
        return tuple((*run.settings.values(), run.times.tobytes(), self.stiff) for run in self.runs)

    @cached_property
    def _looks(self) -> tuple[Unknowns, Floats, Floats]:
        unknowns = self.unknowns
        count = max(_LOOKS, len(unknowns.splines.nodes) * bool(unknowns.setup.varying_terms))
        times = np.outer(
            [run.times[-1] for run in self.runs], np.arange(0.5, count) / count
        ).ravel()
        swept = unknowns.at_settings(self._settings([count] * len(self.runs)))
        known = known_rates(swept.setup, unknowns.channels, unknowns.expected_noise)
        return swept, times, known(times)

    def _levels(self, vector: Floats) -> list[int]:
        swept, times, known = self._looks
        speeds = qubit_speeds(self.unknowns.channels, np.abs(swept.changed(vector, known, times)))
        fastest = speeds.reshape(len(self.runs), -1).max(axis=1) + 0.01 / self.unknowns.duration
        return np.frexp(fastest)[1].tolist()

    def _settings(self, repeats: Sequence[int]) -> dict[str, Floats]:
        return {
            name: np.repeat([run.settings[name] for run in self.runs], repeats)
            for name in self.runs[0].settings
        }

    def _route(
        self, run: Run, vector: Floats, channels: tuple[Channel, ...], rough: bool, speed: float
    ) -> Route:
        unknowns = self.unknowns.at_settings(run.settings)
        known = known_rates(unknowns.setup, channels, unknowns.expected_noise)

        def rates(times: Floats) -> Floats:
            return unknowns.changed(vector, known(times), times)

        options: dict[str, Any] = {"rough": rough, "stiff": self.stiff, "speed": speed}
        schedule = make_schedule(unknowns.setup_at(vector), channels, run.times, rates, **options)
        schedule = schedule.until(len(run.times) - 1)
        lead = np.zeros(len(schedule.channel))
        if TIME_OFFSET in unknowns.owners:
            # It is a further evolution before the first record, under the earliest Hamiltonian.
            reach = abs(vector[unknowns.column(TIME_OFFSET)]) + 1 / unknowns.widest
            early, span = 1e-6 * unknowns.times[1], np.array([0, 1.5 * reach])
            steady = replace(unknowns.setup, hamiltonian={}, parameters={})  # it has no edges
            first = rates(np.array([early]))[: len(unknowns.channels)]
            before = make_schedule(
                steady, unknowns.channels, span, lambda t: first + 0 * t, **options
            )
            count, lead = len(before.weight), np.append(before.weight / span[1], lead)
            schedule = Schedule(
                np.append(before.channel, schedule.channel),
                np.append(np.full(count, early), schedule.time),
                np.append(np.zeros(count), schedule.weight),
                schedule.reads + count,
                np.append(before.starts, schedule.starts) if self.stiff else None,  # type: ignore[arg-type]
            )
        instants, place = np.unique(schedule.time, return_inverse=True)
        return Route(schedule, lead, instants, place, known(instants), unknowns, {})

    def _joined(self, routes: list[Route]) -> Route:
        counts = [len(route.instants) for route in routes]
        starts, settings = np.cumsum([0, *counts[:-1]]), self._settings(counts)
        return Route(
            in_sequence([route.schedule for route in routes]),
            np.concatenate([route.lead for route in routes]),
            np.concatenate([route.instants for route in routes]),
            np.concatenate([own.place + at for own, at in zip(routes, starts, strict=True)]),
            np.hstack([route.known for route in routes]),
            self.unknowns.at_settings(settings),
            settings,
        )
