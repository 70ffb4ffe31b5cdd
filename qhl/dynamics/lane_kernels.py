"""Compiled loops in single precision, on LANES shots or observables at a time.

A filter follows each shot through its own outcomes. One forward pass serves sampling and the
likelihood, for state vectors and mixed states alike. One backward pass gives every shot's score.
"""

from typing import Any, NamedTuple

import numpy as np

from qhl.dynamics.kernels import Program, five, inner, kernel, spans
from qhl.dynamics.lanes import LANES, broadcast, copysign, load, maximum, sqrt, store
from qhl.dynamics.tables import Tables
from qhl.model.arrays import Floats, Integers

# An outcome that the model all but excludes must cost much, and not infinitely much.
_LEAST_PROBABILITY = 1e-6


class Readings(NamedTuple):
    """The measurements among a program's operations.

    number[op] is −1, or the measurement's number m. Its outcome is bit bit[m] of the shot, and has
    mean contrast[m]·⟨Z⟩ + offset[m]. It leaves cosine[m] of the coherences. The state before it is
    saved in slot[m], unless that is −1. Where steer[op] ≥ 0, that measurement's outcome is the sign
    of the operation. Only outcomes with scored[m] = 1 count in the likelihood, each given all
    before it; a state vector scores them all. Its z_row[m] is the qubit, and a step's measurements
    come together, by ascending qubit.

    An outcome may lie between −1 and 1, as that of a voltage does. It then leaves a further
    √(1 − x²) of the coherences.
    """

    pure: bool
    number: Integers
    bit: Integers
    contrast: Floats
    offset: Floats
    cosine: Floats
    slot: Integers
    z_row: Integers
    steer: Integers
    scored: Integers
    analog: bool = False


@kernel
def follow(
    tables: Tables,
    program: Program,
    readings: Readings,
    inverses: Floats,
    initial: Floats,
    packed: Any,
    given: Floats,
    draw: bool,
    means: Floats,
    scores: Floats,
) -> Floats:
    """The log-likelihood of each packed shot of one probe.

    Analog outcomes are `given` instead, in shape (block, measurement, LANES). To `draw` shots,
    `given` holds uniform numbers, which are replaced by outcomes ±1. Unless empty, `means` (block,
    measurement, LANES) gets each outcome's mean given the shot's past, and `scores` (block,
    parameter, LANES) gets d log L / d parameter.
    """
    rows, count = len(initial), len(readings.bit)
    state, adjoint = _aligned(rows), _aligned(rows)
    outcomes, expected, work = _aligned(count), _aligned(count), _aligned(rows // 2 * readings.pure)
    slots, origin = 0, np.int64(0)  # a literal would compile `_copy` once more
    for m in range(count if len(scores) else 0):
        slots = max(slots, readings.slot[m] + 1)
    saved, logs = _aligned(rows * slots), np.empty(len(packed))
    for block in range((len(packed) + LANES - 1) // LANES):
        used = min(LANES, len(packed) - block * LANES)
        if len(given):
            _copy(given[block], origin, outcomes, origin, count)
        for lane in range(0 if len(given) else LANES):
            shot = block * LANES + min(lane, used - 1)
            for m in range(count):
                bit = readings.bit[m]
                outcomes[m, lane] = 1 - 2 * ((packed[shot, bit >> 3] >> (bit & 7)) & 1)
        _forward(tables, program, readings, initial, state, work, outcomes, expected, saved, draw)
        if draw:
            _copy(outcomes, origin, given[block], origin, count)
            continue
        for lane in range(used):
            total, product = 0.0, 1.0
            for m in range(count):
                chance = 0.5 + 0.5 * outcomes[m, lane] * expected[m, lane]
                product *= max(chance, _LEAST_PROBABILITY) if readings.scored[m] else 1.0
                if product < 1e-280:
                    total, product = total + np.log(product), 1.0
            logs[block * LANES + lane] = total + np.log(product)
        if len(means):
            _copy(expected, origin, means[block], origin, count)
        if len(scores):
            _backward(
                tables, program, readings, inverses, state, adjoint, work, outcomes, expected,
                saved, scores[block],
            )  # fmt: skip
    return logs


@kernel
def pull_back(
    tables: Tables, program: Program, stops: Integers, rows: Integers, size: int
) -> Floats:
    """The Heisenberg picture, with an observable in each lane: the one at t = 0 whose expectation
    is that of rows[lane] after stops[lane] operations. The latest come first."""
    observables = _aligned(size)
    for row in range(size):
        store(observables, row, 0)
    lane = 0
    for done in range(stops[0], -1, -1):
        while lane < len(stops) and stops[lane] == done:
            observables[rows[lane], lane] = 1
            lane += 1
        if done > 0:
            a, b, c, d, e = five(program.maps, done - 1)
            transposed = broadcast(a), broadcast(c), broadcast(b), broadcast(d), broadcast(e)
            turns = b != 0 or c != 0 or d != 1
            _apply(tables, program.channel[done - 1], transposed, turns, e != 1, observables)
    return observables


@kernel
def _aligned(rows: int) -> Floats:
    """Rows that each fill exactly one cache line."""
    memory = np.empty((rows + 1) * LANES, dtype=np.float32)
    skip = (LANES - np.int64(memory.ctypes.data) // 4 % LANES) % LANES
    return memory[skip : skip + rows * LANES].reshape(rows, LANES)


@inner
def _copy(source: Floats, start: int, target: Floats, to: int, rows: int) -> None:
    for row in range(rows):
        store(target, to + row, load(source, start + row))


@inner
def _apply(
    tables: Tables, channel: int, numbers: Any, pairs: bool, singles: bool, state: Floats
) -> None:
    """A map that may differ from lane to lane, on the `pairs` and the `singles` that it changes."""
    a, b, c, d, factor = numbers
    start, middle, stop = spans(tables, channel)
    for entry in range(start, middle if pairs else start):
        first, second = tables.first[entry], tables.second[entry]
        x, y = load(state, first), load(state, second)
        store(state, first, a * x + b * y)
        store(state, second, c * x + d * y)
    for entry in range(middle, stop if singles else middle):
        store(state, tables.first[entry], factor * load(state, tables.first[entry]))


@inner
def _coherence(readings: Readings, m: int, x: Any) -> Any:
    return readings.cosine[m] * (sqrt(maximum(1 - x * x, 0)) if readings.analog else broadcast(1))


@inner
def _kraus(readings: Readings, m: int, x: Any, mean: Any) -> Any:
    """The map of outcome x over its probability: the parts that are even and odd in Z."""
    scale = 1 / maximum(1 + x * mean, 2 * _LEAST_PROBABILITY)
    return scale * (1 + x * readings.offset[m]), scale * x * readings.contrast[m]


@inner
def _outcome(
    readings: Readings, m: int, z: Any, outcomes: Floats, means: Floats, draw: bool
) -> Any:
    """`_kraus` of measurement m, whose mean is noted, and whose outcome is drawn if asked."""
    mean = z * readings.contrast[m] + readings.offset[m]
    store(means, m, mean)
    if draw:
        store(outcomes, m, copysign(1, 1 + mean - 2 * load(outcomes, m)))
    return _kraus(readings, m, load(outcomes, m), mean)


@inner
def _reads(readings: Readings, first: int, m: int, qubit: int) -> bool:
    """Whether measurement m reads this qubit in the step that begins with `first`."""
    in_step = m < len(readings.bit) and (m == first or readings.slot[m] < 0)
    return in_step and readings.z_row[m] == qubit


@inner
def _read_step(
    readings: Readings, first: int, state: Floats, chances: Floats, outcomes: Floats,
    means: Floats, draw: bool,
) -> None:  # fmt: skip
    """A state vector's outcomes need only its probabilities, and each qubit halves these."""
    size, m, qubit = len(chances), first, np.int64(0)
    for index in range(size):
        real, imaginary = load(state, 2 * index), load(state, 2 * index + 1)
        store(chances, index, real * real + imaginary * imaginary)
    while size > 1:
        size, even, odd = size >> 1, broadcast(1), broadcast(0)
        if _reads(readings, first, m, qubit):
            up, down = broadcast(0), broadcast(0)
            for index in range(size):
                up, down = up + load(chances, 2 * index), down + load(chances, 2 * index + 1)
            z = (up - down) / maximum(up + down, 1e-30)
            even, odd = _outcome(readings, m, z, outcomes, means, draw)
            m += 1
        for index in range(size):
            up, down = load(chances, 2 * index), load(chances, 2 * index + 1)
            store(chances, index, (even + odd) * up + (even - odd) * down)
        qubit += 1


@inner
def _collapse(
    readings: Readings, first: int, outcomes: Floats, means: Floats, factors: Floats, state: Floats
) -> None:
    """Apply the whole step's Kraus operator, which is diagonal, to a state vector."""
    size, m, qubit = np.int64(1), first, np.int64(0)
    store(factors, 0, 1)
    while size < len(factors):
        up, down = broadcast(1), broadcast(1)
        if _reads(readings, first, m, qubit):
            even, odd = _kraus(readings, m, load(outcomes, m), load(means, m))
            up, down, m = sqrt(maximum(even + odd, 0)), sqrt(maximum(even - odd, 0)), m + 1
        for index in range(size):
            store(factors, size + index, down * load(factors, index))
            store(factors, index, up * load(factors, index))
        size, qubit = 2 * size, qubit + 1
    for row in range(len(state)):
        store(state, row, load(factors, row >> 1) * load(state, row))


@inner
def _forward(
    tables: Tables,
    program: Program,
    readings: Readings,
    initial: Floats,
    state: Floats,
    work: Floats,
    outcomes: Floats,
    means: Floats,
    saved: Floats,
    draw: bool,
) -> None:
    rows = len(state)
    for row in range(rows):
        store(state, row, initial[row])
    for op in range(len(program.channel)):
        channel, m = program.channel[op], readings.number[op]
        if m < 0:
            a, b, c, d, e = five(program.maps, op)
            sign = _sign(readings, op, outcomes)
            numbers = broadcast(a), b * sign, c * sign, broadcast(d), broadcast(e)
            pairs, singles = b != 0 or c != 0 or d != 1, e != 1
        elif readings.slot[m] < 0:
            continue
        else:
            if len(saved):
                _copy(state, np.int64(0), saved, readings.slot[m] * rows, rows)
            if readings.pure:
                _read_step(readings, m, state, work, outcomes, means, draw)
                _collapse(readings, m, outcomes, means, work, state)
                continue
            z = load(state, readings.z_row[m]) / maximum(load(state, 0), 1e-30)
            even, odd = _outcome(readings, m, z, outcomes, means, draw)
            numbers = even, odd, odd, even, even * _coherence(readings, m, load(outcomes, m))
            pairs = singles = True
        _apply(tables, channel, numbers, pairs, singles, state)


@inner
def _sign(readings: Readings, op: int, outcomes: Floats) -> Any:
    return load(outcomes, readings.steer[op]) if readings.steer[op] >= 0 else broadcast(1)


@inner
def _add_score(program: Program, row: int, score: Any, scores: Floats) -> None:
    for index in range(program.slope_bounds[row], program.slope_bounds[row + 1]):
        parameter = program.slope_parameter[index]
        store(scores, parameter, load(scores, parameter) + score * program.slope[index])


@inner
def _overlap(tables: Tables, channel: int, adjoint: Floats, state: Floats) -> Any:
    """What G's last four numbers multiply in adjointᵀ·G·state. Its first is always 0."""
    upper = lower = second_row = single = broadcast(0)
    start, middle, stop = spans(tables, channel)
    for entry in range(start, middle):
        first, second = tables.first[entry], tables.second[entry]
        y, q = load(state, second), load(adjoint, second)
        upper, lower = upper + load(adjoint, first) * y, lower + q * load(state, first)
        second_row = second_row + q * y
    for entry in range(middle, stop):
        single = single + load(adjoint, tables.first[entry]) * load(state, tables.first[entry])
    return upper, lower, second_row, single


@inner
def _step_back(
    tables: Tables, channel: int, forward: Any, inverse: Any, adjoint: Floats, state: Floats
) -> Any:
    """`_overlap`, and both vectors moved to before the operation, in one visit to each row."""
    (a, b, c, d, e), (ia, ib, ic, id_, ie) = forward, inverse
    upper = lower = second_row = single = broadcast(0)
    start, middle, stop = spans(tables, channel)
    for entry in range(start, middle):
        first, second = tables.first[entry], tables.second[entry]
        x, y = load(state, first), load(state, second)
        p, q = load(adjoint, first), load(adjoint, second)
        upper, lower, second_row = upper + p * y, lower + q * x, second_row + q * y
        store(state, first, ia * x + ib * y)
        store(state, second, ic * x + id_ * y)
        store(adjoint, first, a * p + c * q)
        store(adjoint, second, b * p + d * q)
    for entry in range(middle, stop):
        row = tables.first[entry]
        x, p = load(state, row), load(adjoint, row)
        single = single + p * x
        store(state, row, ie * x)
        store(adjoint, row, e * p)
    return upper, lower, second_row, single


@inner
def _unmeasure(
    tables: Tables, channel: int, even: Any, odd: Any, cosine: Any, before: Floats,
    adjoint: Floats, state: Floats,
) -> Any:  # fmt: skip
    """The same for a mixed state's measurement: the overlaps of its pairs, straight and
    crossed, and of its single rows."""
    by_even, by_odd, single = broadcast(0), broadcast(0), broadcast(0)
    for entry in range(tables.bounds[channel, 0], tables.bounds[channel, 1]):
        first, second = tables.first[entry], tables.second[entry]
        x, y = load(before, first), load(before, second)
        p, q = load(adjoint, first), load(adjoint, second)
        by_even, by_odd = by_even + (p * x + q * y), by_odd + (p * y + q * x)
        store(state, first, x)
        store(state, second, y)
        store(adjoint, first, even * p + odd * q)
        store(adjoint, second, odd * p + even * q)
    for entry in range(tables.bounds[channel, 1], tables.bounds[channel, 2]):
        row = tables.first[entry]
        x, p = load(before, row), load(adjoint, row)
        single = single + p * x
        store(state, row, x)
        store(adjoint, row, even * cosine * p)
    return by_even, by_odd, single * cosine


@inner
def _backward(
    tables: Tables,
    program: Program,
    readings: Readings,
    inverses: Floats,
    state: Floats,
    adjoint: Floats,
    work: Floats,
    outcomes: Floats,
    means: Floats,
    saved: Floats,
    scores: Floats,
) -> None:
    """Slope row op belongs to the operation's amount, or to a measurement's contrast. Row
    len(operations) + m belongs to measurement m's offset. For a weak analog outcome these two
    rows belong to the outcome itself and to the logarithm of the coherence that it leaves.

    With T_m the trace after measurement m, log L = Σ (scored[m] − scored[m + 1])·log T_m.
    """
    rows, operations, later = len(state), len(program.channel), 0
    for row in range(rows):
        store(adjoint, row, 2 * readings.pure * load(state, row))
    for op in range(operations - 1, -1, -1):
        channel, m = program.channel[op], readings.number[op]
        if m >= 0:
            x, mean, start = load(outcomes, m), load(means, m), readings.slot[m] * rows
            if readings.pure:
                if start >= 0:
                    _copy(saved, start, state, np.int64(0), rows)
                    _collapse(readings, m, outcomes, means, work, adjoint)
                continue
            store(adjoint, 0, load(adjoint, 0) + (readings.scored[m] - later))
            later, scale = readings.scored[m], 1 / maximum(1 + x * mean, 2 * _LEAST_PROBABILITY)
            by_even, by_odd, by_single = _unmeasure(
                tables, channel, scale * (1 + x * readings.offset[m]),
                scale * x * readings.contrast[m], _coherence(readings, m, x),
                saved[start : start + rows], adjoint, state,
            )  # fmt: skip
            if not (readings.analog and readings.cosine[m] > 0):
                by_odd, by_single = x * by_odd, x * (by_even + by_single)
            _add_score(program, op, scale * by_odd, scores)
            _add_score(program, operations + m, scale * by_single, scores)
            continue
        sign = _sign(readings, op, outcomes)
        a, b, c, d, e = five(program.maps, op)
        if b != 0 or c != 0 or d != 1 or e != 1:
            ia, ib, ic, id_, ie = five(inverses, op)
            forward, inverse = (a, b * sign, c * sign, d, e), (ia, ib * sign, ic * sign, id_, ie)
            sums = _step_back(tables, channel, forward, inverse, adjoint, state)
        elif program.slope_bounds[op] < program.slope_bounds[op + 1]:
            sums = _overlap(tables, channel, adjoint, state)
        else:
            continue
        _, gb, gc, gd, ge = five(program.generators, channel)
        overlap = gb * sums[0] + gc * sums[1] + gd * sums[2] + ge * sums[3]
        _add_score(program, op, sign * overlap, scores)
