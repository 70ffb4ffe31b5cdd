"""The order in which a matrix product state takes a shot's operations.

Operations on different qubits commute, reads and jumps included, so any order that keeps each
qubit's own gives the same shots. They are fused into blocks on pairs, which sweeps take in turn.
"""

from collections import deque
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qhl.dynamics.chain_operations import Operation
from qhl.model.arrays import Floats, Integers
from qhl.model.terms import factors, support


class Route(NamedTuple):
    """Visit v carries the state's centre from qubit path[v] to its neighbour path[v + 1], and
    applies the operations from bounds[v] to bounds[v + 1] to the two.

    The other columns are those of `Operation`. pauli is a + 4·b for the axes a of the lower qubit
    and b of the upper, each counted in "IXYZ".
    """

    path: Integers
    bounds: Integers
    kind: Integers
    pauli: Integers
    size: Floats
    bit: Integers
    offset: Floats


class _Block(NamedTuple):
    lower: int
    operations: list[Operation]


def plan_route(operations: Sequence[Operation], qubits: int) -> Route:
    queues = _fused(operations, qubits)
    waiting = sum(map(len, queues)) // 2
    path, bounds, heading = [0], [0], 1
    ordered: list[Operation] = []
    codes: list[int] = []
    while waiting:
        here = path[-1]
        heading *= 1 if 0 <= here + heading < qubits else -1
        near, far = queues[here], queues[here + heading]
        if near and far and near[0] is far[0]:
            block, _ = near.popleft(), far.popleft()
            ordered += block.operations
            codes += [_code(operation.pauli, block.lower) for operation in block.operations]
            waiting -= 1
        path.append(here + heading)
        bounds.append(len(ordered))
    return Route(
        np.array(path),
        np.array(bounds),
        np.array([operation.kind for operation in ordered], dtype=int),
        np.array(codes, dtype=int),
        np.array([operation.size for operation in ordered], dtype=float),
        np.array([operation.bit for operation in ordered], dtype=int),
        np.array([operation.offset for operation in ordered], dtype=float),
    )


def _fused(operations: Sequence[Operation], qubits: int) -> list[deque[_Block]]:
    """Each qubit's blocks in order. An operation joins the latest block that it can, so that a
    read has thinned the state before that block's truncation."""
    queues: list[deque[_Block]] = [deque() for _ in range(qubits)]

    def begin(lower: int) -> None:
        block = _Block(lower, [])
        queues[lower].append(block)
        queues[lower + 1].append(block)

    for qubit in range(0, qubits, 2):
        begin(min(qubit, qubits - 2))
    for operation in operations:
        # A steered turn must also wait for its source's read.
        span = support(operation.pauli) | (
            {operation.bit % qubits} if operation.bit >= 0 else set()
        )
        lower, upper = min(span), max(span)
        if queues[lower][-1] is not queues[upper][-1]:
            begin(lower)
        queues[lower][-1].operations.append(operation)
    return queues


@lru_cache(maxsize=1 << 16)
def _code(pauli: str, lower: int) -> int:
    return sum("IXYZ".index(axis) * 4 ** (qubit - lower) for qubit, axis in factors(pauli))
