"""Joint counts of projective runs: how often each outcome of all qubits came up."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qhl.errors import counted
from qhl.model.arrays import Floats, Integers
from qhl.model.setup import Setup
from qhl.records.averaged import AXES, NOTHING, Records
from qhl.records.shots import Shots

UNREAD = -1


@dataclass(frozen=True, eq=False, repr=False)
class Counts:
    """Outcomes of projective runs, as `read_data` gives them. Arrays have an entry per row.

    Attributes:
        probes: The distinct probes, of which `probe_index` names each row's.
        axes: In shape (row, qubit): 0, 1 or 2 for a read along X, Y or Z, and −1 for none.
        bits: In the same shape; 0 stands for +1.
        count: How often that outcome came up.
        columns, units: As in `Records`.

    Example:
        >>> qhl.read_data([{"probe": "Z0+ Z1+", "time": 1, "counts": {"00": 7, "11": 3}}]).total
        10
    """

    probes: tuple[str, ...]
    probe_index: Integers
    time: Floats
    axes: Integers
    bits: Integers
    count: Floats
    columns: Mapping[str, Any] = NOTHING
    units: Mapping[str, str] = NOTHING

    @property
    def total(self) -> int:
        return int(self.count.sum())

    def __repr__(self) -> str:
        circuits = counted(len(self.circuits[0]), "circuit")
        return f"Counts({self.total:,} shots of {circuits}, {counted(self.axes.shape[1], 'qubit')})"

    @cached_property
    def circuits(self) -> tuple[Integers, Integers]:
        """A row of each circuit, and each row's circuit. Its rows differ only in the outcome."""
        # A column that differs within every circuit, such as a probability, describes no circuit.
        plain = np.column_stack([self.probe_index, self.time, self.axes])
        outcomes = _distinct(np.column_stack([plain, self.bits]))[0]
        repeats = len(outcomes) < len(plain)
        codes = [np.unique(c, return_inverse=True)[1] for c in self.columns.values() if repeats]
        each = len(_distinct(plain)[0]) * len(plain) / len(outcomes)
        settings = [c for c in codes if len(_distinct(np.column_stack([plain, c]))[0]) < 1.5 * each]
        return _distinct(np.column_stack([plain, *settings]))


class Tallies(NamedTuple):
    """A row for each circuit and group of qubits. `counts` (row, outcome) has the group's first
    qubit in the highest bit, and `place` is a row of `source` that tells the circuit."""

    source: Records
    place: Integers
    qubits: Integers
    axes: Integers
    counts: Floats


def marginal_records(data: Counts) -> Records:
    first, circuit = data.circuits
    shots = np.bincount(circuit, data.count)
    ones = np.transpose([np.bincount(circuit, data.count * own) for own in data.bits.T])
    which, qubit = np.nonzero((data.axes[first] != UNREAD) & (shots[:, None] > 0))
    rows = first[which]
    return Records(
        data.probes,
        data.probe_index[rows],
        qubit,
        data.axes[rows, qubit].astype(int),
        data.time[rows],
        1 - 2 * ones[which, qubit] / shots[which],
        np.full(len(rows), np.nan),
        1.0 * shots[which],
        {name: column[rows] for name, column in data.columns.items()},
        data.units,
    )


def tallies(data: Counts | Shots, setup: Setup, groups: Sequence[Sequence[int]]) -> Tallies:
    """The groups are equally large; −1 fills a place with no qubit."""
    members, parts = np.array(groups), []
    for own in [data] if isinstance(data, Counts) else _as_counts(data, setup):
        (first, circuit), size = own.circuits, 2 ** members.shape[1]
        axes = np.where(members < 0, UNREAD, own.axes[first][:, members])
        counts = np.zeros((len(first), len(members), size))
        for index, group in enumerate(members):
            outcome = (own.bits[:, group] * (group >= 0)) @ (1 << np.arange(len(group))[::-1])
            cells = np.bincount(circuit * size + outcome, own.count, size * len(first))
            counts[:, index] = cells.reshape(-1, size)
        parts.append((own.probe_index[first], own.time[first], axes, counts))
    probe, time, axes, counts = map(np.concatenate, zip(*parts, strict=True))
    columns = {name: column[first] for name, column in own.columns.items()}
    blank = np.zeros(len(time), dtype=int)
    source = Records(own.probes, probe, blank, blank, time, 0 * time, 0 * time, 0 * time, columns)
    place, group = np.nonzero((axes != UNREAD).any(axis=2) & (counts.sum(axis=2) > 0))
    return Tallies(source, place, members[group], axes[place, group], counts[place, group])


def counts_within(data: Counts, qubits: Sequence[int], probes: tuple[str, ...]) -> Counts:
    """`probes` are those of these qubits."""
    names, index = np.unique(probes, return_inverse=True)
    axes, bits = data.axes[:, list(qubits)], data.bits[:, list(qubits)]
    own = replace(
        data,
        probes=tuple(names.tolist()),
        probe_index=index[data.probe_index],
        axes=axes,
        bits=bits,
    )
    vars(own)["circuits"] = data.circuits
    return own


def _as_counts(shots: Shots, setup: Setup) -> Iterator[Counts]:
    """In projective mode each step's bits come from a circuit of their own."""
    probes = tuple(dict.fromkeys(shots.probes))
    for index, probe in enumerate(shots.probes):
        bits = shots.bits(index).reshape(-1, shots.qubits)
        axis, rows = AXES.index(setup.bases[index % len(setup.bases)]), len(bits)
        step = np.arange(rows) % shots.steps
        own = Counts(
            probes, np.full(rows, probes.index(probe)), setup.record_times[step],
            np.broadcast_to(axis, bits.shape), bits, np.ones(rows),
        )  # fmt: skip
        vars(own)["circuits"] = np.arange(shots.steps), step
        yield own


def _distinct(rows: Floats) -> tuple[Integers, Integers]:
    return np.unique(rows, axis=0, return_index=True, return_inverse=True)[1:]
