"""What a detuning during a step's gates does to the step.

A qubit gathers Z for as long as it waits, but the gates turn that into other terms. To first order
the step U becomes exp(−i·δ·E)·U, with E = ∫ V(t) Z V(t)† dt and V(t) the gates after t.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from itertools import product

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM, Operator

from qhl.circuits.physical import Wiring
from qhl.circuits.timing import circuit_seconds, timeline
from qhl.model.terms import spell_term

_FAINT = 1e-3  # a branch with less of its parent is dropped, which keeps the sums short

# A Pauli string on physical qubits, as its (qubit, axis) pairs.
String = frozenset[tuple[int, str]]


def detuning_imprints(step: QuantumCircuit, wiring: Wiring) -> dict[int, dict[str, float]]:
    """For each physical qubit of the placement, the seconds of each of the system's terms in E."""
    sums: dict[int, dict[String, float]] = {q: defaultdict(float) for q in wiring.placement.qubits}
    reached = defaultdict(set, {qubit: {qubit} for qubit in sums})
    gathered = dict.fromkeys(sums, 0.0)

    def gather(qubits: Iterable[int], until: float) -> None:
        for qubit in (qubit for qubit in qubits if qubit in sums):
            sums[qubit][frozenset({(qubit, "Z")})] += until - gathered[qubit]
            gathered[qubit] = until

    for instruction, qubits, start, length in timeline(step, wiring.chip):
        if instruction.name in ("barrier", "delay"):
            continue
        gather(qubits, start + length / 2)
        images = _images(instruction.operation.to_matrix().tobytes(), len(qubits))
        causes = set().union(*(reached[qubit] for qubit in qubits))
        reached.update(dict.fromkeys(qubits, causes))
        for cause in causes:
            sums[cause] = _conjugated(sums[cause], qubits, images)
    gather(sums, circuit_seconds(step, wiring.chip))
    return {qubit: _on_system(total, wiring) for qubit, total in sums.items()}


@lru_cache(maxsize=4096)
def _images(matrix: bytes, qubits: int) -> dict[str, list[tuple[str, float]]]:
    """U·P·U† of each string, with its letters in the order of the gate's qubits."""
    transfer = PTM(Operator(np.frombuffer(matrix, complex).reshape(2**qubits, -1))).data.real
    names = ["".join(letters)[::-1] for letters in product("IXYZ", repeat=qubits)]
    return {
        name: [(names[row], column[row]) for row in np.flatnonzero(np.abs(column) > _FAINT)]
        for name, column in zip(names, transfer.T, strict=True)
    }


def _conjugated(
    total: dict[String, float], qubits: tuple[int, ...], images: dict[str, list[tuple[str, float]]]
) -> dict[String, float]:
    turned: dict[String, float] = defaultdict(float)
    least = _FAINT * max(map(abs, total.values()), default=0.0)
    for string, weight in total.items():
        axes = dict(string)
        own = "".join(axes.pop(qubit, "I") for qubit in qubits)
        for image, share in images[own] if abs(weight) > least else ():
            placed = (pair for pair in zip(qubits, image, strict=True) if pair[1] != "I")
            turned[frozenset((*axes.items(), *placed))] += weight * share
    return turned


def _on_system(total: dict[String, float], wiring: Wiring) -> dict[str, float]:
    """Every other qubit is in |0⟩, but for an ancilla that is never reset."""
    place = {qubit: index for index, qubit in enumerate(wiring.placement.system)}
    random = () if wiring.resets else wiring.placement.ancillas
    terms: dict[str, float] = defaultdict(float)
    for string, weight in total.items():
        own = [(place[qubit], axis) for qubit, axis in string if qubit in place]
        if own and all(q in place or (axis == "Z" and q not in random) for q, axis in string):
            terms[spell_term(own)] += weight
    return terms
