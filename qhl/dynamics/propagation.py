"""Expectation values after a schedule, and their derivatives, on all cores."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qhl.dynamics import kernels
from qhl.dynamics.channels import Channel, generators
from qhl.dynamics.kernels import Program
from qhl.dynamics.lane_kernels import pull_back
from qhl.dynamics.lanes import LANES
from qhl.dynamics.schedule import Schedule
from qhl.dynamics.system import System
from qhl.machine import parallel_map, require_memory, thread_count, usable_memory
from qhl.model.arrays import Floats, Integers

# Undoing this much decay amplifies rounding errors by e⁸, so a state is saved each time.
_DECAY_BETWEEN_CHECKPOINTS = 8.0
# From this many rows, derivatives are in single precision: twice as fast, and good to 10⁻⁴.
_SINGLE_FROM = 1024
# Below this many updated numbers, threads cost more than they save.
_WORTH_A_THREAD = 2e6


class Reads(NamedTuple):
    """The wanted expectations: for each, its record time's index, its row and its probe."""

    step: Integers
    row: Integers
    probe: Integers


@dataclass(frozen=True, eq=False)
class Evolution:
    """A schedule with the amount of each operation, acting on states of shape (row, probe)."""

    system: System
    initial: sparse.csc_array
    schedule: Schedule
    amounts: Floats


def exponentials(channels: Sequence[Channel], which: Integers, amounts: Floats) -> Floats:
    """exp(amount·G) of the channels numbered in `which`, in shape (operation, 5)."""
    acting, maps = (
        generators(channels) * [[c.kind != "tap"] for c in channels],
        np.empty((len(which), 5)),
    )
    kernels.fill_maps(acting, np.array(which, dtype=np.int64), np.array(amounts, dtype=float), maps)
    return maps


def make_program(
    channels: tuple[Channel, ...],
    which: Integers,
    amounts: Floats,
    slopes: sparse.csr_array | None = None,
) -> Program:
    if slopes is None:
        slopes = sparse.csr_array((len(which), 0))
    return Program(
        np.ascontiguousarray(which, dtype=np.int64),
        exponentials(channels, which, amounts),
        generators(channels),
        slopes.indptr.astype(np.int64),
        slopes.indices.astype(np.int64),
        slopes.data.astype(float),
    )


def expectations(evolution: Evolution, reads: Reads, *, precise: bool = True) -> Floats:
    """The value of each read. Unless `precise`, to about 10⁻⁶: observables then run backwards in
    single precision, which is several times faster than running all probes forwards."""
    size, probes = evolution.initial.shape
    stops = evolution.schedule.reads[reads.step]
    latest_first, column = np.unique(-(stops * size + reads.row), return_inverse=True)
    if not precise and len(latest_first) < LANES * probes / 2:
        system, found = evolution.system, []
        program = make_program(system.channels, evolution.schedule.channel, evolution.amounts)
        for start in range(0, len(latest_first), LANES):
            ends, rows = np.divmod(-latest_first[start : start + LANES], size)
            observables = pull_back(system.tables, program, ends, rows, size)
            found.append(evolution.initial.T @ observables)
        return np.hstack(found)[reads.probe, column]
    steps, step_index = np.unique(reads.step, return_inverse=True)
    rows, row_index = np.unique(reads.row, return_inverse=True)
    runs, (used, probe_index) = (
        list(_runs(evolution.schedule, steps)),
        np.unique(reads.probe, return_inverse=True),
    )
    if len(used) < probes:
        evolution = replace(evolution, initial=evolution.initial[:, used])
    seen = snapshots(evolution, evolution.schedule.reads[steps], rows, runs)
    return seen[step_index, row_index, probe_index]


def snapshots(
    evolution: Evolution,
    stops: Integers,
    rows: Integers,
    runs: Sequence[tuple[slice, int]] = ((slice(None), 0),),
) -> Floats:
    """`rows` after each number of operations in `stops`, in shape (stop, row, probe)."""
    system, initial = evolution.system, evolution.initial
    program = make_program(system.channels, evolution.schedule.channel, evolution.amounts)

    def work(probes: Integers) -> Floats:
        seen = np.empty((len(stops), len(rows), len(probes)))
        prepared = (initial[:, probes] if len(probes) < initial.shape[1] else initial).toarray("C")
        for own, first in runs:
            state = prepared.copy() if len(runs) > 1 else prepared
            rest = _from(program, first)
            kernels.propagate(system.tables, rest, state, stops[own] - first, rows, seen[own])
        return seen

    parts = _parts(initial.shape[1], len(system.keys) * initial.shape[1] * stops.max(initial=0))
    return np.concatenate(parallel_map(work, np.array_split(np.arange(initial.shape[1]), parts)), 2)


def sensitivities(evolution: Evolution, slopes: sparse.csr_array, reads: Reads) -> Floats:
    """d read / d parameter in shape (read, parameter), from `slopes` = d amount / d parameter.

    Forward mode carries a state for each parameter and probe; reverse mode carries an observable
    for each record time and qubit. The cheaper one is used.
    """
    rows, probes = evolution.initial.shape
    stops = evolution.schedule.reads[reads.step]
    columns = len(np.unique(stops * rows + reads.row))
    count = slopes.shape[1]
    reverse_memory = 8 * (rows * (columns + 4 * probes) + 2 * count * columns * probes)
    # Measured cost per row and operation; a matrix product is far faster than a rotation.
    reverse_cost = columns * (1 + probes / 12) / 2 + 2 * probes + 600 / rows
    forward_cost = probes * (count / 2 + 8)
    one_run = evolution.schedule.firsts is None
    if one_run and reverse_cost < forward_cost and reverse_memory < usable_memory():
        return _reverse(evolution, slopes, stops, reads)
    require_memory(
        8 * count * (rows * thread_count() + 2 * len(stops)),
        "the derivatives of these records",
        'learn fewer terms or use fewer steps, or set method = "local"',
    )
    return _forward(evolution, slopes, stops, reads)


def _runs(schedule: Schedule, steps: Integers) -> Iterator[tuple[slice, int]]:
    """The increasing `steps` that belong to each run, and its first operation."""
    firsts = 0 * steps if schedule.firsts is None else schedule.firsts[steps]
    starts = np.flatnonzero(np.diff(firsts, prepend=-1)).tolist()
    return zip(map(slice, starts, [*starts[1:], len(steps)]), firsts[starts].tolist(), strict=True)


def _from(program: Program, first: int) -> Program:
    channel, maps, bounds = program.channel, program.maps, program.slope_bounds
    return program._replace(channel=channel[first:], maps=maps[first:], slope_bounds=bounds[first:])


def _parts(columns: int, work: float) -> int:
    return min(columns, thread_count()) if work > _WORTH_A_THREAD else 1


def _forward(
    evolution: Evolution, slopes: sparse.csr_array, stops: Integers, reads: Reads
) -> Floats:
    system = evolution.system
    first_use = np.full(slopes.shape[1], slopes.nnz)
    first_use[slopes.indices[::-1]] = np.arange(slopes.nnz)[::-1]
    order = np.argsort(first_use)
    program = make_program(system.channels, evolution.schedule.channel, evolution.amounts, slopes)
    program = program._replace(slope_parameter=np.argsort(order)[program.slope_parameter])
    derivatives, initial = np.zeros((len(stops), slopes.shape[1])), evolution.initial.toarray()

    def work(probe: int) -> None:
        mine = np.flatnonzero(reads.probe == probe)
        mine = mine[np.argsort(reads.step[mine])]
        seen, ends, rows = np.zeros((len(mine), len(order))), stops[mine], reads.row[mine]
        for own, first in _runs(evolution.schedule, reads.step[mine]):
            state = np.zeros((len(system.keys), len(order) + 1))
            state[:, 0], rest = initial[:, probe], _from(program, first)
            kernels.push_tangents(
                system.tables, rest, state, ends[own] - first, rows[own], seen[own]
            )
        derivatives[np.ix_(mine, order)] = seen

    parallel_map(work, np.unique(reads.probe))
    return derivatives


def _reverse(
    evolution: Evolution, slopes: sparse.csr_array, stops: Integers, reads: Reads
) -> Floats:
    system, which = evolution.system, evolution.schedule.channel
    rows, probes = evolution.initial.shape
    program = make_program(system.channels, which, evolution.amounts, slopes)
    inverses = exponentials(system.channels, which, -evolution.amounts)
    decays = np.abs(evolution.amounts) * (program.generators[which, 4] != 0)
    level = np.cumsum(decays[: stops.max()]) // _DECAY_BETWEEN_CHECKPOINTS
    saved_at = np.append(np.flatnonzero(np.diff(level, prepend=0)), stops.max())
    precision: Any = np.float32 if rows >= _SINGLE_FROM else np.float64
    saved, inverses, maps, own = (
        part.astype(precision, copy=False)
        for part in (snapshots(evolution, saved_at, np.arange(rows)), inverses, *program[1:3])
    )
    program = program._replace(maps=maps, generators=own)
    latest_first, column = np.unique(-(stops * rows + reads.row), return_inverse=True)
    column_stops, column_rows = np.divmod(-latest_first, rows)
    parts = _parts(len(latest_first), rows * len(latest_first) * stops.max())
    derivatives = np.empty((len(stops), slopes.shape[1]))

    def work(part: int) -> None:
        # Columns are dealt out in turn, so that every thread gets early and late ones.
        my_stops, my_rows = column_stops[part::parts].copy(), column_rows[part::parts].copy()
        found = np.zeros((slopes.shape[1], len(my_stops), probes), precision)
        kernels.pull_observables(
            system.tables, program, inverses, saved_at, saved, my_stops, my_rows, found
        )
        mine = np.flatnonzero(column % parts == part)
        derivatives[mine] = found[:, column[mine] // parts, reads.probe[mine]].T

    parallel_map(work, range(parts))
    return derivatives
