"""Random jumps on state vectors, LANES shots at a time.

Rows 2k and 2k + 1 are the real and imaginary parts of amplitude k. Every kind of noise is a rare
jump at a known rate, so one exponential clock finds the next, and only that shot is touched.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qhl.backends.chip.program import DECAY, DEPOLARIZE, DRIFT, LOAD, ONE, READ, TWO, ZZ, Program
from qhl.dynamics.kernels import inner, kernel
from qhl.dynamics.lanes import LANES, broadcast, load, store
from qhl.model.arrays import Floats

# Relaxation comes as jumps that each damp by this share. Each then dephases a little more than
# its part of T1 would, which is taken off the pure dephasing; T2 is exact up to 1.86·T1.
_DAMPING = 0.25
_DEPHASED = (1 - (1 - _DAMPING) ** 0.5) / _DAMPING


@kernel
def run_shots(program: Program, shots: int, random: Any) -> NDArray[np.uint8]:
    """Bits in shape (shot, bit)."""
    count = program.qubits.max() + 1
    found = np.zeros((shots + LANES, program.bits), dtype=np.uint8)
    state = np.zeros((2 * program.size, LANES), dtype=np.float32)
    work = np.zeros((4, LANES), dtype=np.float32)
    bits, leaked = np.zeros((count, LANES), np.bool_), np.zeros((count, LANES), np.bool_)
    drift, clock = np.zeros((count, LANES)), -np.log(1 - random.random())
    for first in range(0, shots, LANES):
        for row in range(len(state)):
            store(state, row, row == 0)
        for qubit in range(count):
            for lane in range(LANES):
                bits[qubit, lane] = random.random() < program.preparation
                leaked[qubit, lane] = False
                drift[qubit, lane] = program.drift * random.standard_normal()
        for op in range(len(program.codes)):
            code, values = program.codes[op], program.values[op]
            qubit, other = program.qubits[op, 0], program.qubits[op, 1]
            mask, second = (
                (1 << program.slots[op, 0] + 1) >> 1,
                (1 << program.slots[op, 1] + 1) >> 1,
            )
            if code == LOAD:
                for lane in range(LANES):
                    work[0, lane] = bits[qubit, lane]
                _load_bit(state, mask, load(work, 0))
            elif code == ONE:
                _one(state, mask, program.matrices[int(values[0])])
            elif code == TWO:
                for lane in range(LANES):
                    work[0, lane] = not (leaked[qubit, lane] or leaked[other, lane])
                _two(state, mask, second, program.matrices[int(values[0])], load(work, 0))
            elif code in (DRIFT, ZZ):
                cos, sin = np.cos(values[0]), np.sin(values[0])
                for lane in range(LANES):
                    if code == DRIFT:
                        angle = np.float32(drift[qubit, lane] * values[0])
                        cos, sin = np.cos(angle), np.sin(angle)
                    acts = (mask > 0 or bits[qubit, lane]) and (second > 0 or bits[other, lane])
                    work[0, lane], work[1, lane] = (cos, sin) if acts else (1.0, 0.0)
                _phase(state, mask | second, load(work, 0), load(work, 1))
            elif code in (DEPOLARIZE, DECAY):
                damping = values[0] / _DAMPING if code == DECAY else 0.0
                rate = (
                    values[0] if code == DEPOLARIZE else max(values[1] - _DEPHASED * values[0], 0.0)
                )
                clock -= LANES * (rate + damping)
                while clock < 0:
                    clock -= np.log(1 - random.random())
                    lane, chance = int(LANES * random.random()), random.random()
                    if code == DEPOLARIZE:
                        _pauli(state, lane, mask, int(4 * chance))
                        _pauli(state, lane, second * (second != mask), int(16 * chance) % 4)
                    elif random.random() * (rate + damping) >= damping:
                        _pauli(state, lane, mask, 2 * int(2 * chance))
                    elif mask:
                        _damp(state, lane, mask, chance)
                    elif chance < _DAMPING:
                        bits[qubit, lane] = False
            elif code == READ:
                _populations(state, mask, work)
                for lane in range(LANES):
                    if mask:
                        one = random.random() * (work[0, lane] + work[1, lane]) >= work[0, lane]
                        scale = 1 / np.sqrt(max(work[1 if one else 0, lane], 1e-30))
                        work[2, lane], work[3, lane] = scale * (not one), scale * one
                        bits[qubit, lane] = one
                    if leaked[qubit, lane]:
                        bits[qubit, lane], leaked[qubit, lane] = True, random.random() >= values[4]
                    if values[0] >= 0:
                        wrong = random.random() < values[2 if bits[qubit, lane] else 1]
                        found[first + lane, int(values[0])] = bits[qubit, lane] ^ wrong
                    if values[3] > 0 and random.random() < values[3]:
                        leaked[qubit, lane] = True
                if mask:
                    _collapse(state, mask, load(work, 2), load(work, 3))
            else:
                for lane in range(LANES):
                    bits[qubit, lane] = random.random() < program.failed_reset
    return found[:shots]


@inner
def _load_bit(state: Floats, mask: int, bit: Any) -> None:
    """Into a slot that holds |0⟩."""
    for row in range(len(state)):
        if not (row >> 1) & mask:
            value = load(state, row)
            store(state, row, value * (1 - bit))
            store(state, row + 2 * mask, value * bit)


@inner
def _collapse(state: Floats, mask: int, zero: Any, one: Any) -> None:
    """Keep one half, and leave the slot in |0⟩."""
    for row in range(len(state)):
        if not (row >> 1) & mask:
            store(state, row, load(state, row) * zero + load(state, row + 2 * mask) * one)
            store(state, row + 2 * mask, 0)


@inner
def _populations(state: Floats, mask: int, work: Floats) -> None:
    zero, one = broadcast(0), broadcast(0)
    for row in range(len(state) if mask else 0):
        if not (row >> 1) & mask:
            low, high = load(state, row), load(state, row + 2 * mask)
            zero, one = zero + low * low, one + high * high
    store(work, 0, zero)
    store(work, 1, one)


@inner
def _times(factor: complex, real: Any, imaginary: Any) -> tuple[Any, Any]:
    return (
        factor.real * real - factor.imag * imaginary,
        factor.real * imaginary + factor.imag * real,
    )


@inner
def _one(state: Floats, mask: int, matrix: Any) -> None:
    a, b, c, d = matrix[0, 0], matrix[0, 1], matrix[1, 0], matrix[1, 1]
    for index in range(len(state) // 2):
        if not index & mask:
            low, high = 2 * index, 2 * (index + mask)
            x, y = (
                (load(state, low), load(state, low + 1)),
                (load(state, high), load(state, high + 1)),
            )
            for row, left, right in ((low, a, b), (high, c, d)):
                first, second = _times(left, x[0], x[1]), _times(right, y[0], y[1])
                store(state, row, first[0] + second[0])
                store(state, row + 1, first[1] + second[1])


@inner
def _two(state: Floats, first: int, second: int, matrix: Any, acts: Any) -> None:
    """Only in the lanes where `acts` is 1."""
    for index in range(len(state) // 2):
        if not index & (first | second):
            a, b, c, d = (
                2 * index,
                2 * (index + first),
                2 * (index + second),
                2 * (index + first + second),
            )
            real = load(state, a), load(state, b), load(state, c), load(state, d)
            imaginary = (
                load(state, a + 1),
                load(state, b + 1),
                load(state, c + 1),
                load(state, d + 1),
            )
            for row, target in enumerate((a, b, c, d)):
                x, y = 0 - real[row], 0 - imaginary[row]
                for column in range(4):
                    if matrix[row, column] != 0:
                        part = _times(matrix[row, column], real[column], imaginary[column])
                        x, y = x + part[0], y + part[1]
                store(state, target, real[row] + acts * x)
                store(state, target + 1, imaginary[row] + acts * y)


@inner
def _phase(state: Floats, mask: int, cos: Any, sin: Any) -> None:
    """On the amplitudes with all of the mask's bits."""
    for index in range(len(state) // 2 if mask else 0):
        if index & mask == mask:
            x, y = load(state, 2 * index), load(state, 2 * index + 1)
            store(state, 2 * index, cos * x - sin * y)
            store(state, 2 * index + 1, cos * y + sin * x)


@inner
def _pauli(state: Floats, lane: int, mask: int, which: int) -> None:
    """X if bit 0 is set, and Z if bit 1 is."""
    for row in range(len(state) if mask else 0):
        if not (row >> 1) & mask:
            low, high = state[row, lane], state[row + 2 * mask, lane] * (1 - (which & 2))
            state[row, lane], state[row + 2 * mask, lane] = (
                (high, low) if which & 1 else (low, high)
            )


@inner
def _damp(state: Floats, lane: int, mask: int, chance: float) -> None:
    excited, total = 0.0, 0.0
    for row in range(len(state)):
        total += state[row, lane] ** 2
        excited += state[row, lane] ** 2 * ((row >> 1) & mask > 0)
    falls = chance * total < _DAMPING * excited
    scale = 1 / np.sqrt(excited if falls else total - _DAMPING * excited)
    for row in range(len(state)):
        if not (row >> 1) & mask:
            high = scale * state[row + 2 * mask, lane]
            state[row, lane] = high if falls else scale * state[row, lane]
            state[row + 2 * mask, lane] = 0.0 if falls else high * (1 - _DAMPING) ** 0.5
