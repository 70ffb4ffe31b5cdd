"""Expectations and their derivatives, cut into one piece of work for each patch."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qhl.dynamics.patches import Patch, built
from qhl.dynamics.propagation import Evolution, Reads, expectations, sensitivities
from qhl.dynamics.schedule import Schedule
from qhl.dynamics.spectral import spectral_reads
from qhl.machine import spread
from qhl.model.arrays import Floats, Integers


class Wanted(NamedTuple):
    """Expectations to find: for each, the index of its record time, observable and probe."""

    step: Integers
    observable: Integers
    probe: Integers


class Piece(NamedTuple):
    """One patch's share of the work. `rows` are its places in what is wanted, and `columns` the
    parameters that its `slopes` belong to."""

    patch: Patch
    schedule: Schedule
    amounts: Floats
    wanted: Wanted
    rows: Integers
    slopes: sparse.csr_array | None
    columns: Integers


def pieces(
    patches: Sequence[Patch],
    schedule: Schedule,
    amounts: Floats,
    wanted: Wanted,
    slopes: sparse.csr_array | None = None,
) -> Iterator[Piece]:
    """The work of each patch from which something is wanted."""
    if len(patches) == 1 and patches[0].region is None:  # it has every channel and observable
        rows: Integers = np.arange(len(wanted.step))
        columns = np.flatnonzero(np.bincount(rows[:0] if slopes is None else slopes.indices))
        if slopes is not None and len(columns) < slopes.shape[1]:
            slopes = slopes[:, columns]
        yield Piece(patches[0], schedule, amounts, wanted, rows, slopes, columns)
        return
    operations, rows_of = _groups(schedule.channel), _groups(wanted.observable)
    for patch in patches:
        rows, observable = _members(rows_of, patch.observed)
        if len(rows) == 0:
            continue
        mine, channel = _members(operations, patch.source)
        own = Schedule(
            channel,
            schedule.time[mine],
            schedule.weight[mine],
            np.searchsorted(mine, schedule.reads),
        )
        own_wanted = Wanted(wanted.step[rows], observable, wanted.probe[rows])
        if slopes is None:
            yield Piece(patch, own, amounts[mine], own_wanted, rows, None, rows[:0])
            continue
        selected = slopes[mine[: own.reads[own_wanted.step.max()]]]
        columns, indices = np.unique(selected.indices, return_inverse=True)
        entries, shape = (
            (selected.data, indices, selected.indptr),
            (selected.shape[0], len(columns)),
        )
        yield Piece(
            patch, own, amounts[mine], own_wanted, rows, sparse.csr_array(entries, shape), columns
        )


def patch_values(
    patches: Sequence[Patch], schedule: Schedule, amounts: Floats, wanted: Wanted
) -> Floats:
    """NaN for what lies in no patch."""
    work, values = (
        list(pieces(patches, schedule, amounts, wanted)),
        np.full(len(wanted.step), np.nan),
    )
    answers = spread(piece_values, work) if len(work) > 1 else map(piece_values, work)
    for piece, answer in zip(work, answers, strict=True):
        values[piece.rows] = answer
    return values


def piece_values(piece: Piece) -> Floats:
    if piece.schedule.starts is not None:
        return spectral_reads(*piece[:4])
    return expectations(*_loaded(piece), precise=piece.patch.region is None)


def piece_sensitivities(piece: Piece) -> Floats:
    """Derivatives in shape (row, column) of the piece."""
    if piece.schedule.starts is not None:
        return spectral_reads(*piece[:4], piece.slopes)
    evolution, reads = _loaded(piece)
    return sensitivities(evolution, piece.slopes, reads)


def _loaded(piece: Piece) -> tuple[Evolution, Reads]:
    system, initial = built(piece.patch)
    rows = system.rows(piece.patch.observables)[piece.wanted.observable]
    reads = Reads(piece.wanted.step, rows, piece.wanted.probe)
    return Evolution(system, initial, piece.schedule, piece.amounts), reads


def _groups(labels: Integers) -> dict[int, Integers]:
    order = np.argsort(labels, kind="stable")
    names, starts = np.unique(labels[order], return_index=True)
    return dict(zip(names.tolist(), np.split(order, starts[1:]), strict=False))


def _members(groups: dict[int, Integers], labels: Integers) -> tuple[Integers, Integers]:
    """The sorted positions that have one of the labels, and which of them each has."""
    found = [groups.get(label, np.zeros(0, dtype=int)) for label in labels.tolist()]
    positions = np.concatenate(found)
    order = np.argsort(positions, kind="stable")
    return positions[order], np.repeat(np.arange(len(found)), list(map(len, found)))[order]
