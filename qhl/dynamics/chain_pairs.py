"""Compiled loops that turn a block of operations on a pair into one 4×4 matrix for each shot.

With ρ the pair's state before the block and M the product so far, the state now is MρM†. That gives
the chance of each outcome and jump, and the long tensors need only the final M. Row j of M has the
lower qubit in bit 0 of j.
"""

from typing import Any

import numpy as np

from qhl.dynamics.chain_operations import FLIP, READ, RELAX, TURN
from qhl.dynamics.chain_route import Route
from qhl.dynamics.kernels import inner
from qhl.dynamics.lane_matrices import add_overlap, add_product, below, get, put, scaled, zero
from qhl.dynamics.lanes import LANES, broadcast, load, maximum, sqrt, store
from qhl.model.arrays import Floats

_ONE_QUBIT = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_GENERATORS = np.array(
    [-1j * np.kron(upper, lower) for upper in _ONE_QUBIT for lower in _ONE_QUBIT]
)
# Row j of −i·P has its one entry, _PHASES[P, j], in column _PARTNERS[P, j].
_PARTNERS, _PHASES = np.abs(_GENERATORS).argmax(axis=2), _GENERATORS.sum(axis=2)
_Z_LOWER = 3
# Keeps the division by a branch's weight finite.
_LEAST_WEIGHT = 1e-30


@inner
def fuse_block(
    route: Route, visit: int, density: Floats, matrix: Floats,
    draws: Floats, chances: Floats, outcomes: Floats,
) -> None:  # fmt: skip
    """Fill `matrix` with M, and `outcomes` (bit, lane) with those of the block's reads.

    An operation's event, a jump or the outcome +1, happens where its uniform number in `draws` is
    below its chance. The chances that depend on the state are written to `chances`.
    """
    for entry in range(16):
        put(matrix, entry, (broadcast(1.0 if entry % 5 == 0 else 0.0), broadcast(0)))
    for op in range(route.bounds[visit], route.bounds[visit + 1]):
        kind, pauli, size, bit = route.kind[op], route.pauli[op], route.size[op], route.bit[op]
        draw, mask = load(draws, op), 1 if pauli == _Z_LOWER else 2
        if kind == TURN:
            sign = load(outcomes, bit) if bit >= 0 else broadcast(1)
            _turn(matrix, pauli, broadcast(np.cos(size)), np.sin(size) * sign)
        elif kind == FLIP:
            if _any_below(draws, op, size):  # a turn by π/2 is P, but for a phase
                _turn(matrix, pauli, 1 - below(draw, size), below(draw, size))
        elif kind == RELAX:
            store(chances, op, _relax(matrix, density, mask, size, draw))
        elif kind == READ:
            store(chances, op, _read(matrix, density, mask, size, draw))
            store(outcomes, bit, 2 * below(draw, load(chances, op)) - 1)
        else:
            mean = size * load(outcomes, bit) + route.offset[op]
            store(outcomes, bit, 2 * below(draw, 0.5 + 0.5 * mean) - 1)


@inner
def _any_below(draws: Floats, op: int, chance: float) -> bool:
    found = False
    for lane in range(LANES):
        found |= draws[op, lane] < np.float32(chance)
    return found


@inner
def _turn(matrix: Floats, pauli: int, cos: Any, sin: Any) -> None:
    """M ← (cos − i·sin·P)·M."""
    for row in range(4):
        partner = _PARTNERS[pauli, row]
        if partner < row:
            continue
        there, back = _PHASES[pauli, row], _PHASES[pauli, partner]
        into_row, into_partner = (
            (sin * there.real, sin * there.imag),
            (sin * back.real, sin * back.imag),
        )
        for column in range(4):
            x, y = get(matrix, 4 * row + column), get(matrix, 4 * partner + column)
            put(matrix, 4 * row + column, add_product(scaled(cos, x), into_row, y))
            put(matrix, 4 * partner + column, add_product(scaled(cos, y), into_partner, x))


@inner
def _read(matrix: Floats, density: Floats, mask: int, strength: float, draw: Any) -> Any:
    """M ← √(1 + x·strength·Z)·M, normalised. Gives the chance of x = +1."""
    up, down = _populations(matrix, density, mask)
    chance = 0.5 + 0.5 * strength * (up - down) / (up + down)
    pull = strength * (2 * below(draw, chance) - 1)
    weight = maximum((1 + pull) * up + (1 - pull) * down, _LEAST_WEIGHT)
    _jump(matrix, mask, sqrt((1 + pull) / weight), broadcast(0), sqrt((1 - pull) / weight))
    return chance


@inner
def _relax(matrix: Floats, density: Floats, mask: int, share: float, draw: Any) -> Any:
    """M ← |0⟩⟨1|·M, or else diag(1, √(1 − share))·M, normalised. Gives the chance of the first."""
    up, down = _populations(matrix, density, mask)
    chance = share * down / (up + down)
    falls = below(draw, chance)
    stays = (1 - falls) / sqrt(maximum(up + (1 - share) * down, _LEAST_WEIGHT))
    falls = falls / sqrt(maximum(down, _LEAST_WEIGHT))
    _jump(matrix, mask, stays, falls, stays * np.sqrt(1 - share))
    return chance


@inner
def _populations(matrix: Floats, density: Floats, mask: int) -> Any:
    """The weights in MρM† of |0⟩ and |1⟩, for the qubit in the bit `mask`."""
    up, down = broadcast(0), broadcast(0)
    for row in range(4):
        weight = zero()
        for b in range(4):
            entry = zero()
            for a in range(4):
                entry = add_product(entry, get(matrix, 4 * row + a), get(density, 4 * a + b))
            weight = add_overlap(weight, get(matrix, 4 * row + b), entry)
        if row & mask:
            down = down + weight[0]
        else:
            up = up + weight[0]
    return maximum(up, 0), maximum(down, 0)


@inner
def _jump(matrix: Floats, mask: int, a: Any, b: Any, d: Any) -> None:
    """M ← [[a, b], [0, d]]·M, on the qubit in the bit `mask`."""
    for row in (0, 3 - mask):
        for part in range(8):
            up, down = 8 * row + part, 8 * (row + mask) + part
            store(matrix, up, a * load(matrix, up) + b * load(matrix, down))
            store(matrix, down, d * load(matrix, down))
