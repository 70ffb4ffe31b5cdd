"""Steps on physical qubits. Every qubit ends each gate where it began, so none is ever swapped."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise

import networkx as nx
import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import ParameterVector

from qhl.circuits.chip import Chip
from qhl.circuits.experiment import REGISTER
from qhl.circuits.gadgets import couple, rotate, turn_to_z
from qhl.circuits.placement import Placement
from qhl.circuits.steps import Step
from qhl.circuits.translation import translated
from qhl.errors import InputError
from qhl.model.arrays import Floats
from qhl.model.terms import factors


@dataclass(frozen=True, eq=False)
class Wiring:
    """All that a run decides once about its circuits.

    Attributes:
        resets: False for the reset-free weak measurement.
        fractional: Whether native rzz is allowed.
        readers, colors, echo: See `circuits.readout`.
        edition: 1 for the circuits of a run directory of format 1.
        why_no_echo: Why an echo that was wanted cannot be had.
    """

    chip: Chip
    placement: Placement
    resets: bool
    fractional: bool
    readers: tuple[tuple[str, ...], ...] = ()
    colors: tuple[int | None, ...] = ()
    echo: bool = False
    edition: int = 2
    why_no_echo: str | None = None


def blank(wiring: Wiring, bits: int) -> QuantumCircuit:
    qubits = QuantumRegister(wiring.chip.target.num_qubits, "q")
    return QuantumCircuit(qubits, ClassicalRegister(bits, REGISTER))


def prepared(wiring: Wiring, bits: int) -> QuantumCircuit:
    return with_preparation(blank(wiring, bits), wiring.placement.system)


def with_preparation(circuit: QuantumCircuit, system: Sequence[int]) -> QuantumCircuit:
    angles = ParameterVector("probe", 2 * len(system))
    for index, qubit in enumerate(system):
        circuit.u(angles[2 * index], angles[2 * index + 1], 0, qubit)
    return circuit


def probe_angles(bloch: Floats) -> Floats:
    """Each probe's polar and azimuthal angles, qubit by qubit."""
    polar, azimuth = np.arccos(bloch[..., 2]), np.arctan2(bloch[..., 1], bloch[..., 0])
    return np.stack([polar, azimuth], axis=-1).reshape(len(bloch), -1)


def on_chip(circuits: list[QuantumCircuit], chip: Chip) -> list[QuantumCircuit]:
    layout = list(range(chip.target.num_qubits))
    if "cx" in chip.target and "ecr" in chip.target:
        circuits = [_oriented(circuit, chip) for circuit in circuits]
    return translated(circuits, chip.target, initial_layout=layout, routing_method="none")


def _oriented(circuit: QuantumCircuit, chip: Chip) -> QuantumCircuit:
    """On a chip with two kinds of coupler, the transpiler cannot turn a gate around."""
    turned = circuit.copy_empty_like()
    for instruction in circuit.data:
        pair = [circuit.find_bit(qubit).index for qubit in instruction.qubits]
        if instruction.name not in ("cx", "cz") or any(
            chip.offers(n, *pair) for n in ("cx", "ecr")
        ):
            turned.append(instruction)
            continue
        changed = pair if instruction.name == "cx" else pair[:1]
        turned.h(changed)
        turned.cx(*pair[::-1])
        turned.h(changed)
    return turned


def apply_step(circuit: QuantumCircuit, step: Step, wiring: Wiring) -> None:
    system = wiring.placement.system
    for operation, logical in step.gates:
        qubits = [system[qubit] for qubit in logical]
        if operation.name == "rzz":
            _zz(circuit, float(operation.params[0]), qubits[0], qubits[1], wiring)
        elif operation.name in ("cx", "cz"):
            with _carried(circuit, qubits[0], qubits[1], wiring) as control:
                circuit.append(operation, [control, qubits[1]])
        elif operation.name == "delay":
            if not (wiring.chip.target.dt and wiring.chip.offers("delay")):
                raise InputError(f"time.step: holds a delay, but {wiring.chip.name} has no clock")
            scale = wiring.chip.target.dt if operation.unit == "dt" else _SECONDS[operation.unit]
            wait(circuit, operation.duration * scale, qubits, wiring.chip)
        else:
            circuit.append(operation, qubits)
        circuit.barrier(qubits)  # the user's gates must not cancel
    for term, angle in step.rotations:
        qubits = [system[qubit] for qubit, _ in factors(term)]
        if len(qubits) == 1:
            rotate(circuit, term, angle, system)
            continue
        axes, ladder = "".join(axis for _, axis in factors(term)), list(pairwise(qubits[:-1]))
        turn_to_z(circuit, axes, qubits)
        _ladder(circuit, ladder, wiring)
        _zz(circuit, 2 * angle, qubits[-2], qubits[-1], wiring)
        _ladder(circuit, ladder[::-1], wiring)
        turn_to_z(circuit, axes, qubits, undo=True)


_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


def wait(circuit: QuantumCircuit, seconds: float, qubits: Sequence[int], chip: Chip) -> None:
    """A delay, rounded to the chip's clock."""
    tick = chip.target.dt
    if tick and chip.offers("delay") and (grains := round(seconds / tick / chip.grain)):
        circuit.delay(max(grains * chip.grain, chip.least_delay), list(qubits))


def measure_step(
    circuit: QuantumCircuit, strengths: Floats, first_bit: int, wiring: Wiring
) -> None:
    """Read each qubit at its strength, all at once, since idling is the main noise."""
    placement = wiring.placement
    weak = [
        (qubit, placement.system[qubit], ancilla)
        for qubit, ancilla in enumerate(placement.ancillas)
        if ancilla is not None and 0 < strengths[qubit] < 1
    ]
    if wiring.edition > 1:
        circuit.barrier(placement.qubits)  # or the step's last gates would merge with these
    for qubit, source, ancilla in weak:
        if not wiring.resets:
            # The ancilla starts from its last outcome, so each bit is XORed with the one before.
            circuit.ry(np.pi / 2, ancilla)
            _zz(circuit, float(np.arcsin(strengths[qubit])), source, ancilla, wiring)
            circuit.rx(np.pi / 2, ancilla)
        else:
            with _carried(circuit, source, ancilla, wiring, may_borrow=False) as control:
                couple(circuit, strengths[qubit], control, ancilla)
    circuit.barrier(placement.qubits)
    for qubit in np.flatnonzero(strengths == 1).tolist():
        circuit.measure(placement.system[qubit], first_bit + qubit)
    for qubit, _, ancilla in weak:
        circuit.measure(ancilla, first_bit + qubit)
        if wiring.resets:
            circuit.reset(ancilla)


def _ladder(circuit: QuantumCircuit, pairs: list[tuple[int, int]], wiring: Wiring) -> None:
    for source, target in pairs:
        with _carried(circuit, source, target, wiring) as control:
            circuit.cx(control, target)


def route(source: int, goal: int, wiring: Wiring, may_borrow: bool = True) -> list[int]:
    """The qubits along which a gate between two is carried."""
    if wiring.chip.couplers.has_edge(source, goal):
        return [source, goal]
    fresh = _fresh(wiring, may_borrow)
    try:
        return nx.shortest_path(
            wiring.chip.couplers,
            source,
            goal,
            lambda _, to, edge: (1 if to in fresh or to == goal else 2) + edge["error"],
        )
    except (nx.NetworkXNoPath, nx.NodeNotFound):
        raise InputError(f"device: no working couplers join qubits {source} and {goal}") from None


def _fresh(wiring: Wiring, may_borrow: bool) -> set[int | None]:
    return set(wiring.placement.ancillas) if wiring.resets and may_borrow else set()


@contextmanager
def _carried(
    circuit: QuantumCircuit, source: int, goal: int, wiring: Wiring, *, may_borrow: bool = True
) -> Iterator[int]:
    """Lend a neighbor of `goal` the Z value of `source`, and yield that neighbor.

    An ancilla fresh from its reset takes the value with one CX. Any other qubit takes two.
    """
    path, fresh = route(source, goal, wiring, may_borrow), _fresh(wiring, may_borrow)
    gates = []
    for here, there in pairwise(path[:-1]):
        gates += [(here, there)] if there in fresh else [(there, here), (here, there)]
    for gate in gates:
        circuit.cx(*gate)
    yield path[-2]
    for gate in reversed(gates):
        circuit.cx(*gate)


def _zz(circuit: QuantumCircuit, angle: float, source: int, goal: int, wiring: Wiring) -> None:
    """exp(−i·angle·ZZ/2)."""
    with _carried(circuit, source, goal, wiring) as first:
        native = wiring.chip.offers("rzz", first, goal)
        if not (wiring.fractional and native and wiring.chip.error("rzz", (first, goal)) < 0.1):
            circuit.cx(first, goal)
            circuit.rz(angle, goal)
            circuit.cx(first, goal)
            return
        # The native gate takes angles in [0, π/2]: a half turn is Z on both, and X flips the sign.
        half_turns = round(angle / np.pi)
        angle -= half_turns * np.pi
        if half_turns % 2:
            circuit.z([first, goal])
        flipped = [first] * (angle < 0)
        for qubit in flipped:
            circuit.x(qubit)
        circuit.rzz(abs(angle), first, goal)
        for qubit in flipped:
            circuit.x(qubit)
