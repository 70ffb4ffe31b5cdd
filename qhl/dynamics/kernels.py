"""Compiled loops over states of shape (row, column). They release the GIL, and never thread.

A map is five numbers: a 2×2 matrix for the pairs of rows, and a factor for the single rows.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from qhl.dynamics.tables import Tables
from qhl.model.arrays import Flags, Floats, Integers

_compiled: Any = partial(njit, fastmath={"contract"}, error_model="numpy", no_cfunc_wrapper=True)


def kernel(function: Any) -> Any:
    try:
        return _compiled(function, cache=True, nogil=True)
    except RuntimeError:  # there is no writable place for a cache
        return _compiled(function, nogil=True)


def inner(function: Any) -> Any:
    """For loops that allocate nothing. Counting references to their many arrays would take longer
    than the work itself, as would a call. With no wrapper or cache they compile sooner."""
    return _compiled(function, _nrt=False, no_cpython_wrapper=True, forceinline=True)


Map = tuple[float, float, float, float, float]

# Rows gathered for one matrix product, few enough to stay in cache.
_GATHERED = 256


class Program(NamedTuple):
    """Operation i applies maps[i] to the rows of channel[i], whose generator is generators[c].

    The derivatives of the operations' amounts by the parameters form a sparse matrix, given by
    rows as in scipy's CSR: slope_bounds, slope_parameter and slope.
    """

    channel: Integers
    maps: Floats
    generators: Floats
    slope_bounds: Integers
    slope_parameter: Integers
    slope: Floats


@inner
def spans(tables: Tables, channel: int) -> tuple[int, int, int]:
    return tables.bounds[channel, 0], tables.bounds[channel, 1], tables.bounds[channel, 2]


@inner
def five(table: Floats, row: int) -> Map:
    return table[row, 0], table[row, 1], table[row, 2], table[row, 3], table[row, 4]


@inner
def apply_map(tables: Tables, channel: int, numbers: Map, state: Floats, width: int) -> None:
    """Apply a map to the first `width` columns."""
    a, b, c, d, factor = numbers
    start, middle, stop = spans(tables, channel)
    if a != 1 or b != 0 or c != 0 or d != 1:
        for entry in range(start, middle):
            first, second = tables.first[entry], tables.second[entry]
            for column in range(np.uint32(width)):
                x, y = state[first, column], state[second, column]
                state[first, column] = a * x + b * y
                state[second, column] = c * x + d * y
    if factor != 1:
        for entry in range(middle, stop):
            row = tables.first[entry]
            for column in range(np.uint32(width)):
                state[row, column] *= factor


@kernel
def fill_maps(generators: Floats, which: Integers, amounts: Floats, maps: Floats) -> None:
    """exp(amount·G) for each operation."""
    for op in range(len(which)):
        _, turn, pump, relax, decay = five(generators, which[op])
        amount, a, b, c, d = amounts[op], 1.0, 0.0, 0.0, 1.0
        # An inverse that would overflow is never used: a stored state replaces it.
        if turn != 0:
            a, c = math.cos(2 * amount), math.sin(2 * amount)
            b, d = -c, a
        elif relax != 0:
            d = math.exp(min(relax * amount, 50.0))
            c = (d - 1) * pump / relax
        maps[op, 0], maps[op, 1], maps[op, 2], maps[op, 3] = a, b, c, d
        maps[op, 4] = math.exp(min(decay * amount, 50.0)) if decay != 0 else 1.0


@kernel
def add_generated(
    tables: Tables, generators: Floats, rates: Floats, state: Floats, total: Floats
) -> None:
    """total += Σ rate·G·state, over all channels."""
    for channel in range(len(rates)):
        start, middle, stop = spans(tables, channel)
        a, b, c, d, factor = five(generators, channel)
        rate = rates[channel]
        a, b, c, d, factor = rate * a, rate * b, rate * c, rate * d, rate * factor
        if a != 0 or b != 0 or c != 0 or d != 0:
            for entry in range(start, middle):
                first, second = tables.first[entry], tables.second[entry]
                for column in range(np.uint32(state.shape[1])):
                    x, y = state[first, column], state[second, column]
                    total[first, column] += a * x + b * y
                    total[second, column] += c * x + d * y
        if factor != 0:
            for entry in range(middle, stop):
                row = tables.first[entry]
                for column in range(np.uint32(state.shape[1])):
                    total[row, column] += factor * state[row, column]


@kernel
def propagate(
    tables: Tables, program: Program, state: Floats, stops: Integers, rows: Integers, seen: Floats
) -> None:
    """Evolve `state` in place, copying `rows` into seen[k] after stops[k] operations."""
    done = 0
    for k in range(len(stops)):
        for op in range(done, stops[k]):
            apply_map(tables, program.channel[op], five(program.maps, op), state, state.shape[1])
        done = stops[k]
        for index in range(len(rows)):
            for column in range(state.shape[1]):
                seen[k, index, column] = state[rows[index], column]


@kernel
def push_tangents(
    tables: Tables, program: Program, state: Floats, stops: Integers, rows: Integers, seen: Floats
) -> None:
    """Forward-mode derivatives of one probe.

    Column 0 is the state, and column p + 1 its derivative by parameter p. Parameters are numbered
    by first use. Row rows[k] is copied into seen[k] after stops[k] operations.
    """
    done, width = np.int64(0), np.int64(1)
    for k in range(len(stops)):
        for op in range(done, stops[k]):
            channel = program.channel[op]
            apply_map(tables, channel, five(program.maps, op), state, width)
            start, middle, stop = spans(tables, channel)
            for index in range(program.slope_bounds[op], program.slope_bounds[op + 1]):
                column = program.slope_parameter[index] + 1
                width = max(width, column + 1)
                slope = program.slope[index]
                a, b, c, d, factor = five(program.generators, channel)
                for entry in range(start, middle):
                    first, second = tables.first[entry], tables.second[entry]
                    x, y = slope * state[first, 0], slope * state[second, 0]
                    state[first, column] += a * x + b * y
                    state[second, column] += c * x + d * y
                for entry in range(middle, stop):
                    row = tables.first[entry]
                    state[row, column] += slope * factor * state[row, 0]
        done = stops[k]
        for column in range(1, width):
            seen[k, column - 1] = state[rows[k], column]


@kernel
def pull_observables(
    tables: Tables,
    program: Program,
    inverses: Floats,
    saved_at: Integers,
    saved: Floats,
    stops: Integers,
    rows: Integers,
    derivatives: Floats,
) -> None:
    """Reverse-mode derivatives of all probes, added to `derivatives` (parameter, read, probe).

    Read k is of rows[k] after stops[k] operations, latest first. Observables run backwards, and so
    do the states: by the inverse maps, and from saved[j] after saved_at[j] operations.
    """
    checkpoint = len(saved_at) - 1
    state = saved[checkpoint].copy()
    probes, kind = state.shape[1], saved.dtype
    observables = np.zeros((len(state), len(stops)), kind)
    left, right = np.empty(_GATHERED * len(stops), kind), np.empty((_GATHERED, probes), kind)
    # Rows that no observable has reached are zero, and a symmetry keeps many so for ever.
    width, reached = np.int64(0), np.zeros(len(state), np.bool_)
    for op in range(saved_at[checkpoint] - 1, -1, -1):
        while width < len(stops) and stops[width] > op:
            observables[rows[width], width], reached[rows[width]] = 1.0, True
            width += 1
        channel = program.channel[op]
        if width and program.slope_bounds[op] < program.slope_bounds[op + 1]:
            gathered = left[: _GATHERED * width].reshape(_GATHERED, width)
            generator = five(program.generators, channel)
            overlap = _overlaps(
                tables, channel, generator, observables, reached, state, gathered, right
            )
            for index in range(program.slope_bounds[op], program.slope_bounds[op + 1]):
                target, slope = derivatives[program.slope_parameter[index]], program.slope[index]
                for read in range(width):
                    for probe in range(probes):
                        target[read, probe] += slope * overlap[read, probe]
        a, b, c, d, factor = five(program.maps, op)
        start, middle, _ = spans(tables, channel)
        for entry in range(start, middle if b != 0 or c != 0 else start):
            first, second = tables.first[entry], tables.second[entry]
            reached[first] = reached[second] = reached[first] or reached[second]
        apply_map(tables, channel, (a, c, b, d, factor), observables, width)
        if checkpoint > 0 and saved_at[checkpoint - 1] == op:
            checkpoint -= 1
            state = saved[checkpoint].copy()
        else:
            apply_map(tables, channel, five(inverses, op), state, probes)


@kernel
def _overlaps(
    tables: Tables,
    channel: int,
    generator: Map,
    observables: Floats,
    reached: Flags,
    state: Floats,
    left: Floats,
    right: Floats,
) -> Floats:
    """observablesᵀ·G·state, as matrix products of the rows that G touches."""
    width, probes = np.uint32(left.shape[1]), np.uint32(right.shape[1])
    total = np.zeros((width, probes), left.dtype)
    start, middle, stop = spans(tables, channel)
    a, b, c, d, factor = generator
    filled = 0
    for entry in range(start, stop):
        first, second = tables.first[entry], tables.second[entry]
        for side in range(2 if entry < middle else 1):
            row = second if side else first
            if reached[row]:
                p, q = (c, d) if side else (a, b) if entry < middle else (factor, factor - factor)
                for column in range(width):
                    left[filled, column] = observables[row, column]
                for column in range(probes):
                    right[filled, column] = p * state[first, column] + q * state[second, column]
                filled += 1
        if filled >= _GATHERED - 1 or (filled and entry == stop - 1):
            product = np.dot(left[:filled].T, right[:filled])
            for read in range(width):
                for column in range(probes):
                    total[read, column] += product[read, column]
            filled = 0
    return total
