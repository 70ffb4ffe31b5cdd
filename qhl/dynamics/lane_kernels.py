"""Compiled loops in single precision, on LANES shots or observables at a time.

A filter follows each shot through its own outcomes. One forward pass serves sampling and the
likelihood, for state vectors and mixed states alike. One backward pass gives every shot's score.
"""

from typing import Any, NamedTuple

import numpy as np

from qhl.dynamics.kernels import Program, five, inner, kernel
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
    before it; a state vector scores them all.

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
def sample(
    tables: Tables, program: Program, readings: Readings, initial: Floats, draws: Floats
) -> None:
    """Replace uniform numbers of shape (block, measurement, LANES) by outcomes ±1."""
    state, means = _aligned(len(initial)), _aligned(len(readings.bit))
    for block in range(len(draws)):
        _forward(tables, program, readings, initial, state, draws[block], means, state[:0], True)


@kernel
def follow(
    tables: Tables,
    program: Program,
    readings: Readings,
    inverses: Floats,
    initial: Floats,
    packed: Any,
    given: Floats,
    means: Floats,
    scores: Floats,
) -> Floats:
    """The log-likelihood of each packed shot of one probe.

    Analog outcomes are `given` instead, in shape (block, measurement, LANES). Unless empty, `means`
    (block, measurement, LANES) gets each outcome's mean given the shot's
    past, and `scores` (block, parameter, LANES) gets d log L / d parameter.
    """
    rows, count = len(initial), len(readings.bit)
    state, adjoint = _aligned(rows), _aligned(rows)
    outcomes, expected = _aligned(count), _aligned(count)
    slots = 0
    for m in range(count if len(scores) else 0):
        slots = max(slots, readings.slot[m] + 1)
    saved = _aligned(rows * slots)
    logs = np.zeros(len(packed))
    for block in range((len(packed) + LANES - 1) // LANES):
        used = min(LANES, len(packed) - block * LANES)
        if readings.analog:
            _copy(given[block], 0, outcomes, 0, count)
        for lane in range(0 if readings.analog else LANES):
            shot = packed[block * LANES + min(lane, used - 1)]
            for m in range(count):
                bit = readings.bit[m]
                outcomes[m, lane] = 1 - 2 * ((shot[bit >> 3] >> (bit & 7)) & 1)
        _forward(tables, program, readings, initial, state, outcomes, expected, saved, False)
        for lane in range(used):
            total, product = 0.0, 1.0
            for m in range(count):
                chance = 0.5 + 0.5 * outcomes[m, lane] * expected[m, lane]
                product *= max(chance, _LEAST_PROBABILITY) if readings.scored[m] else 1.0
                if product < 1e-280:
                    total, product = total + np.log(product), 1.0
            logs[block * LANES + lane] = total + np.log(product)
        if len(means):
            _copy(expected, 0, means[block], 0, count)
        if len(scores):
            _backward(
                tables, program, readings, inverses, state, adjoint, outcomes, expected, saved,
                scores[block],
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
            _apply_to_all(tables, program.channel[done - 1], a, c, b, d, e, observables)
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
    tables: Tables, channel: int, a: Any, b: Any, c: Any, d: Any, factor: Any, state: Floats
) -> None:
    for entry in range(tables.bounds[channel, 0], tables.bounds[channel, 1]):
        first, second = tables.first[entry], tables.second[entry]
        x, y = load(state, first), load(state, second)
        store(state, first, a * x + b * y)
        store(state, second, c * x + d * y)
    _scale(tables, channel, factor, state)


@inner
def _scale(tables: Tables, channel: int, factor: Any, state: Floats) -> None:
    for entry in range(tables.bounds[channel, 1], tables.bounds[channel, 2]):
        store(state, tables.first[entry], factor * load(state, tables.first[entry]))


@inner
def _apply_to_all(
    tables: Tables, channel: int, a: float, b: float, c: float, d: float, e: float, state: Floats
) -> None:
    if b != 0 or c != 0 or d != 1:
        _apply(
            tables,
            channel,
            broadcast(a),
            broadcast(b),
            broadcast(c),
            broadcast(d),
            broadcast(e),
            state,
        )
    elif e != 1:
        _scale(tables, channel, broadcast(e), state)


@inner
def _steered(tables: Tables, channel: int, cos: float, sin: Any, state: Floats) -> None:
    """A rotation that differs from lane to lane."""
    _apply(tables, channel, broadcast(cos), sin, 0 - sin, broadcast(cos), broadcast(1), state)


@inner
def _coherence(readings: Readings, m: int, x: Any) -> Any:
    return readings.cosine[m] * (sqrt(maximum(1 - x * x, 0)) if readings.analog else broadcast(1))


@inner
def _measure(
    tables: Tables, channel: int, readings: Readings, m: int, x: Any, mean: Any, state: Floats
) -> None:
    """Apply the map of outcome x, divided by its probability. It is its own transpose."""
    twice_chance = maximum(1 + x * mean, 2 * _LEAST_PROBABILITY)
    even = (1 + x * readings.offset[m]) / twice_chance
    odd = x * readings.contrast[m] / twice_chance
    if readings.pure:
        up, down, none = sqrt(maximum(even + odd, 0)), sqrt(maximum(even - odd, 0)), broadcast(0)
        _apply(tables, channel, up, none, none, down, none, state)
    else:
        _apply(tables, channel, even, odd, odd, even, even * _coherence(readings, m, x), state)


@inner
def _forward(
    tables: Tables,
    program: Program,
    readings: Readings,
    initial: Floats,
    state: Floats,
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
            if readings.steer[op] >= 0:
                _steered(tables, channel, a, b * load(outcomes, readings.steer[op]), state)
            else:
                _apply_to_all(tables, channel, a, b, c, d, e, state)
            continue
        if len(saved) and readings.slot[m] >= 0:
            _copy(state, 0, saved, readings.slot[m] * rows, rows)
        if readings.pure:
            up, down = broadcast(0), broadcast(0)
            for entry in range(tables.bounds[channel, 0], tables.bounds[channel, 1]):
                x, y = load(state, tables.first[entry]), load(state, tables.second[entry])
                up, down = up + x * x, down + y * y
            z = (up - down) / maximum(up + down, 1e-30)
        else:
            z = load(state, readings.z_row[m]) / maximum(load(state, 0), 1e-30)
        mean = z * readings.contrast[m] + readings.offset[m]
        store(means, m, mean)
        if draw:
            store(outcomes, m, copysign(1, 1 + mean - 2 * load(outcomes, m)))
        _measure(tables, channel, readings, m, load(outcomes, m), mean, state)


@inner
def _add_score(program: Program, row: int, score: Any, scores: Floats) -> None:
    for index in range(program.slope_bounds[row], program.slope_bounds[row + 1]):
        parameter = program.slope_parameter[index]
        store(scores, parameter, load(scores, parameter) + score * program.slope[index])


@inner
def _overlap(
    tables: Tables, channel: int, a: float, b: float, c: float, d: float, factor: float,
    adjoint: Floats, state: Floats,
) -> Any:  # fmt: skip
    """adjointᵀ·G·state."""
    upper, lower, single = broadcast(0), broadcast(0), broadcast(0)
    for entry in range(tables.bounds[channel, 0], tables.bounds[channel, 1]):
        first, second = tables.first[entry], tables.second[entry]
        x, y = load(state, first), load(state, second)
        upper = upper + load(adjoint, first) * (a * x + b * y)
        lower = lower + load(adjoint, second) * (c * x + d * y)
    for entry in range(tables.bounds[channel, 1], tables.bounds[channel, 2]):
        single = single + load(adjoint, tables.first[entry]) * load(state, tables.first[entry])
    return upper + lower + single * factor


@inner
def _step_back(
    tables: Tables, channel: int, generator: Any, forward: Any, inverse: Any, adjoint: Floats,
    state: Floats,
) -> Any:  # fmt: skip
    """`_overlap`, and both vectors moved to before the operation, in one visit to each row."""
    (ga, gb, gc, gd, ge), (a, b, c, d, e), (ia, ib, ic, id_, ie) = generator, forward, inverse
    upper, lower, single = broadcast(0), broadcast(0), broadcast(0)
    for entry in range(tables.bounds[channel, 0], tables.bounds[channel, 1]):
        first, second = tables.first[entry], tables.second[entry]
        x, y = load(state, first), load(state, second)
        p, q = load(adjoint, first), load(adjoint, second)
        upper, lower = upper + p * (ga * x + gb * y), lower + q * (gc * x + gd * y)
        store(state, first, ia * x + ib * y)
        store(state, second, ic * x + id_ * y)
        store(adjoint, first, a * p + c * q)
        store(adjoint, second, b * p + d * q)
    for entry in range(tables.bounds[channel, 1], tables.bounds[channel, 2]):
        row = tables.first[entry]
        x, p = load(state, row), load(adjoint, row)
        single = single + p * x
        store(state, row, ie * x)
        store(adjoint, row, e * p)
    return upper + lower + single * ge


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
                    _copy(saved, start, state, 0, rows)
                _measure(tables, channel, readings, m, x, mean, adjoint)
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
        sign = load(outcomes, readings.steer[op]) if readings.steer[op] >= 0 else broadcast(1)
        ga, gb, gc, gd, ge = five(program.generators, channel)
        a, b, c, d, e = five(program.maps, op)
        if b != 0 or c != 0 or d != 1 or e != 1:
            ia, ib, ic, id_, ie = five(inverses, op)
            overlap = _step_back(
                tables, channel, (ga, gb, gc, gd, ge), (a, b * sign, c * sign, d, e),
                (ia, ib * sign, ic * sign, id_, ie), adjoint, state,
            )  # fmt: skip
        elif program.slope_bounds[op] < program.slope_bounds[op + 1]:
            overlap = _overlap(tables, channel, ga, gb, gc, gd, ge, adjoint, state)
        else:
            continue
        _add_score(program, op, sign * overlap, scores)
