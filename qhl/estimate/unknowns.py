"""The vector that holds all unknowns of a fit, and what it makes of each rate."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from qhl.dynamics.channels import Channel, experiment_channels
from qhl.dynamics.schedule import Schedule
from qhl.dynamics.simulation import known_rates
from qhl.estimate import settings
from qhl.estimate.kinds import (
    TIME_OFFSET,
    Constant,
    Function,
    Imprinted,
    Named,
    Slopes,
    Trial,
    Unknown,
)
from qhl.estimate.likelihood.observations import Observations
from qhl.estimate.prior.splines import Splines, make_splines
from qhl.model.arrays import Flags, Floats, Integers
from qhl.model.hamiltonian import coefficient_table, with_values
from qhl.model.noise import AMPLIFIER, DECAYS, READOUTS, Noise, on, vague_noise
from qhl.model.setup import Setup, with_known_terms

_ERRORS = (*DECAYS, *(name for name, kind in READOUTS.items() if not kind.within))


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The `members` one after another in a vector. `times` are the record times, from 0.
    Every test is corrected for being made on each of this many independent `parts`."""

    setup: Setup
    times: Floats
    splines: Splines
    members: tuple[Unknown, ...]
    expected_noise: Noise | None
    parts: int = 1

    @cached_property
    def channels(self) -> tuple[Channel, ...]:
        return experiment_channels(self.setup, self.expected_noise)

    @cached_property
    def blocks(self) -> tuple[slice, ...]:
        ends = np.cumsum([member.size for member in self.members]).tolist()
        return tuple(map(slice, [0, *ends], ends))

    @cached_property
    def owners(self) -> dict[Channel, list[int]]:
        """The members that change each target."""
        owners = defaultdict(list)
        for index, member in enumerate(self.members):
            for target in member.targets:
                owners[target].append(index)
        return dict(owners)

    @property
    def size(self) -> int:
        return self.blocks[-1].stop

    @property
    def free_terms(self) -> tuple[str, ...]:
        """The terms of the first members: functions, and then constants."""
        return self.setup.varying_terms + self.setup.constant

    @property
    def free_size(self) -> int:
        return sum(member.size for member in self.members[: len(self.free_terms)])

    @property
    def term_size(self) -> int:
        """The entries that change terms, which come first."""
        return self.free_size + len(self.setup.parameters)

    @property
    def named(self) -> tuple[Named, slice] | None:
        pairs = zip(self.members, self.blocks, strict=True)
        return next(((m, block) for m, block in pairs if isinstance(m, Named)), None)

    @property
    def duration(self) -> float:
        return float(self.times[-1])

    @cached_property
    def widest(self) -> float:
        return _widest(self.times)

    @cached_property
    def scales(self) -> Floats:
        return np.concatenate([member.scales(self.duration) for member in self.members])

    @cached_property
    def bounds(self) -> Floats:
        return np.concatenate([member.bounds() for member in self.members])

    def prior(self, guess: float | None = None) -> list[Floats]:
        return [member.prior(guess) for member in self.members]

    def column(self, target: Channel) -> int:
        """The first entry that changes a target, or −1."""
        return self.blocks[self.owners[target][0]].start if target in self.owners else -1

    def expected(self, target: Channel, times: Floats) -> Floats:
        """What a target is when the vector is zero."""
        if target.kind == "term":
            return coefficient_table(self.setup.hamiltonian, [target.pauli], times)[0]
        if self.expected_noise and target in self.expected_noise.levels:
            return np.full(len(times), self.expected_noise.levels[target])
        start = self.setup.parameters[target.pauli].start if target.kind == "parameter" else 0.0
        return np.full(len(times), start)

    def change(self, vector: Floats, target: Channel, times: Floats) -> Floats:
        parts = (
            self.members[index].change(vector[self.blocks[index]], target, times)
            for index in self.owners.get(target, ())
        )
        return sum(parts, np.zeros(len(times)))

    def changes(self, vector: Floats) -> Floats:
        """Of the unknown terms at the nodes, in shape (term, node)."""
        targets = (Channel("term", term) for term in self.setup.unknown_terms)
        rows = [self.change(vector, target, self.splines.nodes) for target in targets]
        return np.reshape(rows, (-1, len(self.splines.nodes)))

    def coefficients(self, vector: Floats) -> Floats:
        """The same with the programmed part."""
        return self.programmed + self.changes(vector)

    @cached_property
    def programmed(self) -> Floats:
        return self.setup.applied(self.setup.unknown_terms, self.splines.nodes)

    def feasible(self, vector: Floats) -> bool:
        """Whether the coefficients exist, and are slow enough to follow."""
        phases = np.abs(self.changes(vector)).mean(axis=1) * self.duration
        return bool(phases.sum() < settings.MOST_PHASE)

    def cautious_start(self) -> Floats:
        """Zero, but for some noise: a model with none takes each error for a miracle."""
        vector = np.zeros(self.size)
        for member, block in zip(self.members, self.blocks, strict=True):
            if isinstance(member, Constant) and member.target.kind in _ERRORS:
                expected = self.expected(member.target, self.times[:1])
                vector[block] = (settings.FIRST_NOISE * member.width - expected).clip(0)
        return vector

    def at_settings(self, settings: Mapping[str, Any]) -> "Unknowns":
        """At these values of what was swept: numbers, or one for each time that will be asked."""
        if not settings:
            return self
        setup = self.setup.at_settings(settings)
        members = (m.of(setup) if isinstance(m, Named) else m for m in self.members)
        return replace(self, setup=setup, members=tuple(members))

    def setup_at(self, vector: Floats) -> Setup:
        """With the vector's named parameters as what is programmed."""
        if self.named is None:
            return self.setup
        numbers = self.named[0].numbers(vector[self.named[1]])
        return replace(self.setup, hamiltonian=with_values(self.setup.hamiltonian, numbers))

    def readouts(self, vector: Floats) -> dict[str, Floats]:
        """Each qubit's losses and offsets."""
        values = (self.expected_noise or Noise({})).readouts(self.setup.qubits)
        for target in (target for target in self.owners if target.kind in READOUTS):
            values[target.kind][target.qubit] += vector[self.column(target)]
        return values

    def rates(self, vector: Floats) -> Callable[[Floats], Floats]:
        """The function from times to the rates of all channels, in shape (channel, time)."""
        known = known_rates(self.setup, self.channels, self.expected_noise)

        return lambda times: self.changed(vector, known(times), times)

    def changed(self, vector: Floats, known: Floats, times: Floats) -> Floats:
        """Those rates, from the ones that are `known` there."""
        table = known.copy()
        for number, channel in enumerate(self.channels):
            if channel in self.owners:
                table[number] += self.change(vector, channel, times)
        return table if np.isfinite(table).all() else np.nan_to_num(table, posinf=0, neginf=0)

    def shape(self, vector: Floats) -> tuple[float, ...]:
        pairs = zip(self.members, self.blocks, strict=True)
        return tuple(entry for member, block in pairs for entry in member.shape(vector[block]))

    def slopes_of(
        self,
        vector: Floats,
        target: Channel,
        times: Floats,
        weights: Floats,
        swept: Mapping[str, Floats] | None = None,
    ) -> Iterator[Slopes]:
        for index in self.owners.get(target, ()):
            member, block = self.members[index], self.blocks[index]
            if swept and isinstance(member, Named):
                member = member.of(self.setup.at_settings(swept))
            columns, slopes = member.slopes(vector[block], target, times, weights)
            yield block.start + columns, slopes

    def slopes(
        self, vector: Floats, schedule: Schedule, swept: Mapping[str, Floats] | None = None
    ) -> sparse.csr_array:
        """d amount / d vector for each operation, each of which may have its own settings."""
        order = np.argsort(schedule.channel, kind="stable")
        ends = np.searchsorted(schedule.channel[order], np.arange(len(self.channels)), "right")
        entries = [
            (np.repeat(own, columns.shape[1]), columns.ravel(), slopes.ravel())
            for channel, own in zip(self.channels, np.split(order, ends), strict=False)
            for columns, slopes in self.slopes_of(
                vector,
                channel,
                schedule.time[own],
                schedule.weight[own],
                {name: values[own] for name, values in (swept or {}).items()},
            )
        ]
        row, column, slope = map(np.concatenate, zip(*entries, strict=True))
        kept, shape = slope != 0, (len(order), self.size)
        return sparse.csr_array((slope[kept], (row[kept], column[kept])), shape=shape)

    def readout_slopes(self, part: str, qubit: Integers, direct: Flags) -> sparse.csr_array:
        """d (each reading's "loss" or "offset") / d vector."""
        table = [
            [self.column(on(f"{kind}_{part}", q)) for q in range(self.setup.qubits)]
            for kind in ("weak", "direct")
        ]
        column = np.array(table)[direct.astype(int), qubit]
        entries = (
            np.ones(np.sum(column >= 0)),
            column[column >= 0],
            np.append(0, np.cumsum(column >= 0)),
        )
        return sparse.csr_array(entries, shape=(len(qubit), self.size))

    def with_trials(self, terms: tuple[str, ...]) -> "Unknowns":
        setup = with_known_terms(self.setup, {t: 0.0 for t in terms if t not in self.setup.terms})
        trials = (Trial(Channel("term", t), self.widest, duration=self.duration) for t in terms)
        return replace(self, setup=setup, members=(*self.members, *trials))


def make_unknowns(
    setup: Setup, observations: Observations, noise: Noise | None = None, nodes: int = 0
) -> Unknowns:
    """`noise` comes from calibration or a device's own data. Unless learned, it is held fixed."""
    times, widest = observations.times, _widest(observations.times)
    splines = make_splines(times, nodes or settings.NODES, stepwise=setup.evolution != "continuous")
    members: list[Unknown] = [
        *(Function(Channel("term", term), widest, splines=splines) for term in setup.varying_terms),
        *(Constant(Channel("term", term), widest) for term in setup.constant),
        *[Named(setup, times[-1])] * bool(setup.parameters),
    ]
    if setup.learns_noise:
        noise = noise or vague_noise(setup, times[-1])
        members += _noise_members(setup, observations, noise, splines)
    if setup.learn_time_offset:
        members.append(Constant(TIME_OFFSET, settings.OFFSET_WIDTH * times[-1]))
    return Unknowns(setup, times, splines, tuple(members), noise)


def _noise_members(
    setup: Setup, observations: Observations, noise: Noise, splines: Splines
) -> Iterator[Constant]:
    rows = np.column_stack([observations.records.qubit, observations.strength == 1])
    read = set(map(tuple, np.unique(rows, axis=0).tolist()))
    for target, level in noise.levels.items():
        name, qubit, width = target.kind, target.qubit, noise.widths.get(target)
        if width is None:
            continue
        if name in READOUTS:
            if (qubit, READOUTS[name].direct) in read:
                yield Constant(target, width, READOUTS[name].most - level)
        elif name in AMPLIFIER:
            yield Constant(target, width, AMPLIFIER[name].most - level)
        elif {name, f"{name} {qubit}"} & set(setup.learn_rates):
            yield Function(target, width, splines=splines)
        elif target in noise.imprints:
            yield Imprinted(target, width, shares=noise.imprints[target], setup=setup)
        else:
            yield Constant(target, width)


def _widest(times: Floats) -> float:
    """The scale of the largest coefficient that records at this spacing could tell."""
    return 1 / float(np.median(np.diff(times)))
