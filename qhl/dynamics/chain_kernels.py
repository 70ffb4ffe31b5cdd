"""The compiled sweep of a matrix product state, with a shot in each lane.

One qubit is the centre, and holds the norm. Every other tensor is an isometry, stored as
[inner bond, spin, outer bond] with the inner bond towards the centre. So the centre's pair has its
true reduced state, what a split leaves out is the weight lost by the whole state, and one routine
sweeps both ways.
"""

from typing import NamedTuple

import numpy as np

from qhl.dynamics.chain_pairs import fuse_block
from qhl.dynamics.chain_route import Route
from qhl.dynamics.kernels import inner, kernel
from qhl.dynamics.lane_matrices import add_overlap, add_product, factor, get, multiply, put, zero
from qhl.dynamics.lanes import LANES, load, store
from qhl.machine import require_memory
from qhl.model.arrays import Floats, Integers

_CACHE_LINE = 64


class Workspace(NamedTuple):
    """Room for a state and its splits. ranks[q] is the bond dimension to the left of qubit q."""

    most: int
    ranks: Integers
    tensors: Floats
    joined: Floats
    spare: Floats
    weights: Floats
    density: Floats
    matrix: Floats


class Trace(NamedTuple):
    """What LANES shots leave: outcomes ±1 (bit, lane), or 0 if not read; the chances that depended
    on the state (operation, lane); the discarded weight (bond, lane); each bond's largest rank."""

    outcomes: Floats
    chances: Floats
    discarded: Floats
    ranks: Integers


def make_workspace(qubits: int, most: int) -> Workspace:
    """For bond dimensions up to `most`."""
    most = min(most, 2 ** (qubits // 2))
    tensor = 4 * most**2
    require_memory(
        qubits * tensor * _CACHE_LINE, f"single shots of {qubits} qubits", "use fewer qubits"
    )
    return Workspace(
        most,
        np.ones(qubits + 1, dtype=int),
        _aligned(qubits * tensor).reshape(qubits, tensor, LANES),
        *(_aligned(rows) for rows in (2 * tensor, tensor, 2 * most + 1, 32, 32)),
    )


def _aligned(rows: int) -> Floats:
    """Rows that each fill exactly one cache line."""
    memory = np.empty((rows + 1) * LANES, dtype=np.float32)
    skip = -memory.ctypes.data % _CACHE_LINE // memory.itemsize
    return memory[skip : skip + rows * LANES].reshape(rows, LANES)


def follow_route(
    route: Route, initial: Floats, draws: Floats, bits: int, cutoff: float, space: Workspace
) -> Trace:
    """LANES shots from the product state `initial` (qubit, 4), with uniform `draws` (operation,
    lane). A split discards up to `cutoff` of the weight, or more if the workspace is full."""
    bonds = len(initial) - 1
    trace = Trace(
        np.zeros((bits, LANES), dtype=np.float32),
        np.zeros_like(draws),
        np.zeros((bonds, LANES), dtype=np.float32),
        np.ones(bonds, dtype=int),
    )
    space.ranks[:], space.tensors[:, :4] = 1, initial[:, :, None]
    _sweep(route, draws, cutoff, space, trace)
    return trace


@kernel
def _sweep(route: Route, draws: Floats, cutoff: float, space: Workspace, trace: Trace) -> None:
    joined, spare, ranks = space.joined, space.spare, space.ranks
    for visit in range(len(route.path) - 1):
        here, there = route.path[visit], route.path[visit + 1]
        near, far, bond = space.tensors[here], space.tensors[there], min(here, there)
        behind, shared, ahead = ranks[bond], ranks[bond + 1], ranks[bond + 2]
        if there < here:
            behind, ahead = ahead, behind
        if visit == 0 or route.path[visit - 1] != there:
            _swap_bonds(near, behind, shared, spare)  # it still faces the way that it came
        if route.bounds[visit] == route.bounds[visit + 1]:
            # Splitting the centre alone moves it for less than half the work.
            _copy(near, joined, 2 * behind * shared)
            rank, lost = factor(
                joined, shared, 2 * behind, near, spare, space.weights, cutoff, space.most
            )
            _copy(far, joined, 2 * ahead * shared)
            multiply(spare, shared, 1, joined, far, rank, shared, 2 * ahead)
        else:
            multiply(far, 1, 2 * ahead, near, joined, 2 * ahead, shared, 2 * behind)
            lower, upper = behind, 2 * behind * ahead
            if there < here:
                lower, upper = upper, lower
            spins = (0, lower, upper, lower + upper)
            _reduce(joined, behind, ahead, spins, space.density)
            fuse_block(
                route, visit, space.density, space.matrix, draws, trace.chances, trace.outcomes
            )
            _apply(joined, behind, ahead, spins, space.matrix)
            rank, lost = factor(
                joined, 2 * ahead, 2 * behind, near, far, space.weights, cutoff, space.most
            )
        ranks[bond + 1], trace.ranks[bond] = rank, max(rank, trace.ranks[bond])
        store(trace.discarded, bond, load(trace.discarded, bond) + lost)


@inner
def _copy(source: Floats, target: Floats, entries: int) -> None:
    for entry in range(entries):
        put(target, entry, get(source, entry))


@inner
def _swap_bonds(tensor: Floats, first: int, last: int, spare: Floats) -> None:
    """From [first, spin, last] to [last, spin, first]."""
    _copy(tensor, spare, 2 * first * last)
    for a in range(first):
        for spin in range(2):
            for b in range(last):
                put(tensor, (2 * b + spin) * first + a, get(spare, (2 * a + spin) * last + b))


@inner
def _reduce(
    joined: Floats, behind: int, ahead: int, spins: tuple[int, ...], density: Floats
) -> None:
    """ρ[a, b] = Σ θ[a]·θ[b]* over both outer bonds, where θ[a] starts at entry spins[a]."""
    for a in range(4):
        first, second, third, fourth = zero(), zero(), zero(), zero()
        for row in range(ahead):
            for entry in range(2 * behind * row, 2 * behind * row + behind):
                own = get(joined, entry + spins[a])
                first = add_overlap(first, get(joined, entry), own)
                second = add_overlap(second, get(joined, entry + spins[1]), own)
                third = add_overlap(third, get(joined, entry + spins[2]), own)
                fourth = add_overlap(fourth, get(joined, entry + spins[3]), own)
        put(density, 4 * a, first)
        put(density, 4 * a + 1, second)
        put(density, 4 * a + 2, third)
        put(density, 4 * a + 3, fourth)


@inner
def _apply(joined: Floats, behind: int, ahead: int, spins: tuple[int, ...], matrix: Floats) -> None:
    """θ[a] ← Σ_b M[a, b]·θ[b]."""
    for row in range(ahead):
        for entry in range(2 * behind * row, 2 * behind * row + behind):
            first, second = get(joined, entry), get(joined, entry + spins[1])
            third, fourth = get(joined, entry + spins[2]), get(joined, entry + spins[3])
            for a in range(4):
                total = add_product(zero(), get(matrix, 4 * a), first)
                total = add_product(total, get(matrix, 4 * a + 1), second)
                total = add_product(total, get(matrix, 4 * a + 2), third)
                put(joined, entry + spins[a], add_product(total, get(matrix, 4 * a + 3), fourth))
