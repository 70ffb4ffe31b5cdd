"""Averaged records, as a table with a row for each measured mean."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qhl.errors import InputError, counted, located, shown
from qhl.model.arrays import Flags, Floats, Integers
from qhl.model.hamiltonian import FrozenHamiltonian
from qhl.model.probes import eigenstates, parse_probe

AXES = "XYZ"
Z_AXIS = 2


ROW_ARRAYS = ("probe_index", "qubit", "axis", "time", "z", "stderr", "shots")
NOTHING: Any = FrozenHamiltonian()


@dataclass(frozen=True, eq=False, repr=False)
class Records:
    """Means over shots, in any order and with any gaps. Make one with `from_columns`.

    Attributes:
        probes: The distinct prepared states. The other attributes have an entry per row.
        probe_index: The row's position in `probes`.
        axis: The measured Pauli: 0, 1 or 2 for X, Y or Z.
        z: The estimate of its expectation value, already divided by sin θ.
        stderr, shots: NaN where unknown.
        columns: A table's further columns by name, such as a setting that was swept.
        units: Those that the table gave, for "time" and for its further columns.
        signal: Whether `z` is only linear in the expectation value, as a voltage is.

    Example:
        >>> len(qhl.Records.from_columns(probe="Z0+", qubit=0, time=[1, 2], z=[0.5, -0.1]))
        2
    """

    probes: tuple[str, ...]
    probe_index: Integers
    qubit: Integers
    axis: Integers
    time: Floats
    z: Floats
    stderr: Floats
    shots: Floats
    columns: Mapping[str, Any] = NOTHING
    units: Mapping[str, str] = NOTHING
    signal: bool = False

    @classmethod
    def from_columns(
        cls,
        *,
        probe: Iterable[str] | str,
        qubit: ArrayLike,
        time: ArrayLike,
        z: ArrayLike,
        stderr: ArrayLike = np.nan,
        shots: ArrayLike = np.nan,
        basis: Iterable[str] | str = "Z",
    ) -> "Records":
        """From the columns of a record table. One value may stand for a whole column."""
        given = {"qubit": qubit, "time": time, "z": z, "stderr": stderr, "shots": shots}
        columns: dict[str, Any] = {name: _numbers(name, column) for name, column in given.items()}
        for name, text in (("probe", probe), ("basis", basis)):
            columns[name] = np.array(text if isinstance(text, str) else list(text), dtype=object)
        length = columns["z"].size
        for name, column in columns.items():
            if column.shape not in ((), (length,)) or length == 0:
                raise InputError(f"{name}: has shape {column.shape}, and z has {length} rows")
            columns[name] = np.broadcast_to(column, (length,))
        return checked_records(columns, np.arange(length), "row")

    def __len__(self) -> int:
        return len(self.z)

    def __repr__(self) -> str:
        return (
            f"Records({len(self):,} rows of {counted(len(self.probes), 'probe')}, "
            f"t = {self.time.min():g} to {self.time.max():g})"
        )

    def select(self, rows: Flags | Integers) -> "Records":
        """The chosen rows."""
        own = {name: getattr(self, name)[rows] for name in ROW_ARRAYS}
        return replace(self, **own, columns={name: c[rows] for name, c in self.columns.items()})


def checked_records(
    columns: dict[str, Any], places: Integers, unit: str, *, qiskit_labels: bool = True
) -> Records:
    """Records from equally long columns. An error names its row as `unit` and its place."""

    def require(name: str, holds: Flags, rule: str) -> None:
        if not holds.all():
            row = int(np.argmin(holds))
            value = np.asarray(columns[name][row]).item()
            raise InputError(f"{unit} {places[row]}: {name} {rule}, but is {shown(value)}")

    probes: dict[str, int] = {}
    index_of: dict[str, int] = {}
    qubits = None
    for place, text in zip(places, columns["probe"], strict=True):
        if text not in index_of:
            with located(f"{unit} {place}"):
                name = parse_probe(text, qubits, qiskit_labels=qiskit_labels)
            qubits = len(name.split())
            index_of[text] = probes.setdefault(name, len(probes))
    axis_of = {text: str(text).strip().upper() or "Z" for text in set(columns["basis"])}
    axis = np.array(
        [AXES.find(axis_of[b]) if len(axis_of[b]) == 1 else -1 for b in columns["basis"]]
    )
    qubit, time, z, stderr, shots = (columns[n] for n in ("qubit", "time", "z", "stderr", "shots"))
    require("basis", axis >= 0, "must be X, Y or Z")
    require("qubit", np.isin(qubit, np.arange(qubits or 0)), "must be one of the probe's qubits")
    require("time", np.isfinite(time) & (time >= 0), "must be finite and not negative")
    require("z", np.isfinite(z), "must be a finite number")
    require("stderr", ~(stderr < 0) & ~np.isinf(stderr), "must be finite and not negative")
    require("shots", ~(shots < 1) & ~np.isinf(shots), "must be finite and at least 1")
    probe_index = np.array([index_of[text] for text in columns["probe"]])
    return Records(tuple(probes), probe_index, qubit.astype(int), axis, time, z, stderr, shots)


def records_from_grid(
    probes: Iterable[str],
    times: Floats,
    z: Floats,
    stderr: ArrayLike,
    shots: ArrayLike,
    axes: ArrayLike = Z_AXIS,
) -> Records:
    """Records from arrays of shape (probe, time, qubit). NaN in `z` leaves the row out."""
    distinct: dict[str, int] = {}
    index = np.array([distinct.setdefault(probe, len(distinct)) for probe in probes])
    kept = ~np.isnan(z)
    probe, step, qubit = np.nonzero(kept)
    errors, counts = (np.broadcast_to(np.asarray(c, float), z.shape)[kept] for c in (stderr, shots))
    axis = np.broadcast_to(np.asarray(axes), z.shape)[kept]
    return Records(tuple(distinct), index[probe], qubit, axis, times[step], z[kept], errors, counts)


def _numbers(name: str, column: ArrayLike) -> Floats:
    try:
        return np.array(column, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: must be numbers ({error})") from None


def used_axes(records: Records, along_z: Flags) -> Iterator[list[set[str]]]:
    """For each probe and qubit, the axes in which it is prepared or read, and Z if `along_z`."""
    for index in np.unique(records.probe_index):
        states = zip(eigenstates(records.probes[index]), along_z.tolist(), strict=True)
        used = [{state[0], *"Z" * has_z} for state, has_z in states]
        for code in np.unique((3 * records.qubit + records.axis)[records.probe_index == index]):
            used[code // 3].add(AXES[code % 3])
        yield used


def outcome_stderr(mean: Floats, shots: Floats) -> Floats:
    """The standard error of a mean of ±1. Two imagined shots keep it above zero at mean = ±1."""
    shrunk = np.clip(mean, -1, 1) * shots / (shots + 2)
    return np.sqrt((1 - shrunk**2) / shots)
