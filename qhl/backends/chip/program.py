"""Events as operations on a small state vector.

A qubit that has been read is a classical bit until its next gate. So each read is put as early as
it can go, and ancillas take turns in a few slots of the state: it has about 2ⁿ⁺¹ entries, not 4ⁿ.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from qiskit import QuantumCircuit

from qhl.backends.chip.events import Event, Faults
from qhl.dynamics.lanes import LANES
from qhl.machine import require_memory, thread_count
from qhl.model.arrays import Floats, Integers

LOAD, ONE, TWO, DEPOLARIZE, DECAY, DRIFT, ZZ, READ, RESET = range(9)
_CODES = {"depolarize": DEPOLARIZE, "decay": DECAY, "drift": DRIFT, "zz": ZZ, "read": READ}


class Program(NamedTuple):
    """Operation i is codes[i], on qubits[i] in slots[i]; a slot of −1 is a classical bit. It has
    its event's `values`, or the matrix with the number values[i, 0].

    `drift` is the standard deviation of a shot's detuning in rad/s.
    """

    codes: Integers
    qubits: Integers
    slots: Integers
    values: Floats
    matrices: Any
    size: int
    bits: int
    preparation: float
    failed_reset: float
    drift: float


def make_program(
    events: list[Event], circuit: QuantumCircuit, values: Floats, faults: Faults
) -> Iterator[Program]:
    """One for each row of parameter values."""
    names, slot_of = dict[int, int](), dict[int, int]()
    rows, numbers, matrices = [], [], list[Any]()

    def emit(code: int, qubits: tuple[int, ...], given: tuple[float, ...] = ()) -> None:
        both = [
            (names.setdefault(q, len(names)), slot_of.get(q, -1)) for q in (qubits[0], qubits[-1])
        ]
        rows.append((code, both[0][0], both[1][0], both[0][1], both[1][1]))
        numbers.append((*given, *[0.0] * (5 - len(given))))

    for kind, qubits, given in _needed_first(_merged(events)):
        if kind == "gate":
            for qubit in (qubit for qubit in qubits if qubit not in slot_of):
                slot_of[qubit] = min(set(range(len(slot_of) + 1)) - set(slot_of.values()))
                emit(LOAD, (qubit,))
            emit(ONE if len(qubits) == 1 else TWO, qubits, (len(matrices),))
            matrices.append(given[0])
        else:
            emit(_CODES.get(kind, RESET), qubits, given)
            if kind == "read":
                slot_of.pop(qubits[0], None)
    table, effects = np.array(rows), faults.effects
    size = 2 ** int(table[:, 3:].max() + 1)
    needed = 8 * LANES * size * thread_count()
    require_memory(needed, f"simulating {len(names)} qubits of a chip", 'use the backend "model"')
    fixed, varying = np.zeros((len(matrices), 4, 4), np.complex64), {}
    for index, matrix in enumerate(matrices):
        if isinstance(matrix, np.ndarray):
            fixed[index, : len(matrix), : len(matrix)] = matrix
        else:
            varying[index] = matrix
    # A Ramsey fringe then falls as exp(−(t/T2*)²).
    drift = np.sqrt(2) / (1e-6 * effects.t2_star_us) if effects.t2_star_us else 0.0
    columns = table[:, 0].copy(), table[:, 1:3].copy(), table[:, 3:].copy(), np.array(numbers)
    for row in values:
        bound, known = fixed.copy(), dict(zip(circuit.parameters, row, strict=True))
        for index, operation in varying.items():
            angles = [p.bind_all(known) if hasattr(p, "bind_all") else p for p in operation.params]
            bound[index, :2, :2] = operation.base_class(*angles).to_matrix()
        yield Program(
            *columns,
            bound,
            size,
            circuit.num_clbits,
            effects.preparation,
            effects.failed_reset,
            drift,
        )


def _merged(events: list[Event]) -> Iterator[Event]:
    """With each run of one-qubit gates as one, and no phase on a classical bit."""
    waiting: dict[int, tuple[Any, float]] = {}
    live: set[int] = set()
    for event in events:
        qubit, single = event.qubits[0], len(event.qubits) == 1
        matrix, lost = waiting.get(qubit, (np.eye(2), 0.0))
        fixed = single and event.kind == "gate" and isinstance(event.values[0], np.ndarray)
        if qubit not in live and (event.kind == "drift" or (fixed and not event.values[0][0, 1])):
            continue
        if fixed:
            waiting[qubit] = event.values[0] @ matrix, lost
        elif single and event.kind == "depolarize" and qubit in waiting:
            waiting[qubit] = matrix, lost + event.values[0]
        else:
            for each in (each for each in event.qubits if each in waiting):
                matrix, lost = waiting[each]
                if event.kind in ("drift", "zz", "decay") and not matrix[0, 1] and not lost:
                    continue  # a phase commutes with these
                del waiting[each]
                yield Event("gate", (each,), (matrix,))
                yield from [Event("depolarize", (each,), (lost,))] * bool(lost)
            yield event
        if event.kind == "gate":
            live.update(event.qubits)
        elif event.kind == "read":
            live.discard(qubit)


def _needed_first(merged: Iterator[Event]) -> Iterator[Event]:
    """Read after read, each after just what it depends on; and each separate part on its own."""
    events, latest, graph = list(merged), dict[int, int](), nx.Graph()
    before = []
    for index, event in enumerate(events):
        before.append(sorted(latest[qubit] for qubit in event.qubits if qubit in latest))
        latest.update(dict.fromkeys(event.qubits, index))
        graph.add_edge(event.qubits[0], event.qubits[-1])
    part = {qubit: min(own) for own in nx.connected_components(graph) for qubit in own}
    reads = [index for index, event in enumerate(events) if event.kind == "read"]
    stack = sorted(reads, key=lambda index: (part[events[index].qubits[0]], index), reverse=True)
    done, live = set[int](), set[int]()
    while stack:
        if missing := [index for index in before[stack[-1]] if index not in done]:
            stack += missing
        elif (index := stack.pop()) not in done:
            done.add(index)
            kind, qubits, _ = events[index]
            if live and part[min(live)] != part[qubits[0]]:  # an unseen read frees a slot
                yield from (Event("read", (qubit,), (-1,)) for qubit in sorted(live))
                live.clear()
            if kind in ("gate", "read"):
                (live.update if kind == "gate" else live.difference_update)(qubits)
            yield events[index]
