"""Compiled algebra on small complex matrices, with a different matrix in each lane.

Entry e of an array is its rows 2e and 2e + 1: the real part, and the imaginary part.
"""

from typing import Any

from numpy import uint64

from qhl.dynamics.kernels import inner
from qhl.dynamics.lanes import LANES, broadcast, copysign, load, maximum, sqrt, store
from qhl.model.arrays import Floats

# A column with less weight than this is single precision's rounding, and has no direction.
_ROUNDING = 1e-12


@inner
def get(matrix: Floats, entry: int) -> Any:
    return load(matrix, 2 * entry), load(matrix, 2 * entry + 1)


@inner
def put(matrix: Floats, entry: int, value: Any) -> None:
    store(matrix, 2 * entry, value[0])
    store(matrix, 2 * entry + 1, value[1])


@inner
def zero() -> Any:
    return broadcast(0), broadcast(0)


@inner
def scaled(factor: Any, value: Any) -> Any:
    return factor * value[0], factor * value[1]


@inner
def add_product(total: Any, a: Any, b: Any) -> Any:
    """total + a·b."""
    return total[0] + a[0] * b[0] - a[1] * b[1], total[1] + a[0] * b[1] + a[1] * b[0]


@inner
def add_overlap(total: Any, a: Any, b: Any) -> Any:
    """total + a*·b."""
    return total[0] + a[0] * b[0] + a[1] * b[1], total[1] + a[0] * b[1] - a[1] * b[0]


@inner
def below(value: Any, limit: Any) -> Any:
    """1 in the lanes where value < limit, and else 0."""
    return 0.5 - copysign(0.5, value - limit)


@inner
def multiply(
    left: Floats, across: int, along: int, right: Floats, out: Floats,
    rows: int, shared: int, columns: int,
) -> None:  # fmt: skip
    """out[a, b] = Σ_i left[a·across + i·along]·right[i, b], for an even number of columns.

    Two rows and two columns at a time halve the loads. An odd last row is done twice.
    """
    for a in range(0, rows, 2):
        other = min(a + 1, rows - 1)
        for b in range(0, columns, 2):
            first, second, third, fourth = zero(), zero(), zero(), zero()
            for i in range(shared):
                x, y = get(left, a * across + i * along), get(left, other * across + i * along)
                u, v = get(right, i * columns + b), get(right, i * columns + b + 1)
                first, second = add_product(first, x, u), add_product(second, x, v)
                third, fourth = add_product(third, y, u), add_product(fourth, y, v)
            put(out, a * columns + b, first)
            put(out, a * columns + b + 1, second)
            put(out, other * columns + b, third)
            put(out, other * columns + b + 1, fourth)


@inner
def factor(
    vectors: Floats, count: int, length: int, basis: Floats, shares: Floats, weights: Floats,
    cutoff: float, most: int,
) -> tuple[int, Any]:  # fmt: skip
    """vectors[j] ≈ Σ_k shares[k, j]·basis[k], by Gram-Schmidt on the heaviest vector left.

    Each lane has its own pivots. The orthonormal basis grows until no lane has more than `cutoff`
    of squared norm left, or has `most` members. Gives its size and what is left. The length must be
    even. `vectors` and `weights` are overwritten.
    """
    for j in range(count):
        weight = broadcast(0)
        for row in range(2 * j * length, 2 * (j + 1) * length):
            weight = weight + load(vectors, row) * load(vectors, row)
        store(weights, j, weight)
    rank = 0
    while True:
        _take_heaviest(vectors, count, length, weights, basis, rank * length)
        left = broadcast(0)
        for j in range(count):
            share, weight = _project_out(vectors, j * length, basis, rank * length, length)
            put(shares, rank * count + j, share)
            store(weights, j, weight)
            left = left + weight
        rank += 1
        store(weights, count, left)
        worst = 0.0
        for lane in range(LANES):
            worst = max(worst, weights[count, lane])
        if worst <= cutoff or rank == min(count, length, most):
            return rank, left


@inner
def _take_heaviest(
    vectors: Floats, count: int, length: int, weights: Floats, basis: Floats, start: int
) -> None:
    heaviest, pivot = load(weights, 0), broadcast(0)
    for j in range(1, count):
        pivot = maximum(pivot, j * below(heaviest, load(weights, j)))
        heaviest = maximum(heaviest, load(weights, j))
    store(weights, count, pivot)
    for lane in range(LANES):
        first = 2 * length * int(weights[count, lane])
        for row in range(2 * length):
            # Unsigned indices spare the test for counting from the end.
            basis[uint64(2 * start + row), lane] = vectors[uint64(first + row), lane]
    scale = below(_ROUNDING, heaviest) / sqrt(maximum(heaviest, _ROUNDING))
    for entry in range(start, start + length):
        put(basis, entry, scaled(scale, get(basis, entry)))


@inner
def _project_out(vectors: Floats, start: int, basis: Floats, unit: int, length: int) -> Any:
    """v −= ⟨q, v⟩·q. Gives ⟨q, v⟩ and the new |v|². Sums are split, so that none waits long."""
    even, odd = zero(), zero()
    for i in range(0, length, 2):
        even = add_overlap(even, get(basis, unit + i), get(vectors, start + i))
        odd = add_overlap(odd, get(basis, unit + i + 1), get(vectors, start + i + 1))
    share = even[0] + odd[0], even[1] + odd[1]
    minus, real, imaginary = scaled(-1, share), broadcast(0), broadcast(0)
    for i in range(length):
        rest = add_product(get(vectors, start + i), minus, get(basis, unit + i))
        put(vectors, start + i, rest)
        real, imaginary = real + rest[0] * rest[0], imaginary + rest[1] * rest[1]
    return share, real + imaginary
