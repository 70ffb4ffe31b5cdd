"""How the ancillas of a compiled circuit are read, and the echo that the system gets meanwhile.

While it waits, a qubit gathers phase from its detuning and from static ZZ. Two X pulses, half the
wait apart, take that back. Neighbors get theirs a quarter apart, so that their ZZ cancels too.
"""

import math
from collections import defaultdict
from functools import cache, partial

import networkx as nx
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction

from qhl.circuits.chip import DEAD_READOUT, Chip
from qhl.circuits.physical import Wiring
from qhl.circuits.placement import Placement

Readers = tuple[tuple[str, ...], ...]


def choose_readers(
    chip: Chip, placement: Placement, resets: bool, *, fast: bool, joined: bool = True
) -> Readers:
    """For each qubit's ancilla, the quickest instructions that read it and then reset it.
    Only the plain ones unless `fast`, and one may do both if `joined`."""

    def best(ancilla: int) -> tuple[str, ...]:
        def first(*names: str) -> tuple[str, ...]:
            working = (n for n in names if chip.error(n, (ancilla,)) < DEAD_READOUT)
            return tuple(name for name in working if fast and chip.offers(name, ancilla))[:1]

        both = first("measure_reset_2", "measure_reset") * (resets and joined)
        read, reset = first("measure_2") or ("measure",), first("reset_2") or ("reset",)
        return both or read + reset * resets

    return tuple(() if ancilla is None else best(ancilla) for ancilla in placement.ancillas)


def echo_colors(chip: Chip, system: tuple[int, ...]) -> tuple[int | None, ...]:
    """0 and 1 in turn along the chip's couplers; None for a qubit beside no other of the system."""
    graph, colors = chip.lattice.subgraph(system), dict[int, int]()
    for part in nx.connected_components(graph):
        if len(part) > 1:
            colors |= nx.single_source_shortest_path_length(graph, min(part))
    return tuple(colors[qubit] % 2 if qubit in colors else None for qubit in system)


def echo_obstacle(chip: Chip, placement: Placement, readers: Readers) -> str | None:
    if not (chip.target.dt and chip.offers("delay")):
        return f"{chip.name} has no timed delays"
    if not all(chip.offers(name, qubit) for name in ("x", "rz") for qubit in placement.system):
        return f"{chip.name} has no x and rz gates"
    pairs = zip(placement.ancillas, readers, strict=True)
    if not all(
        chip.duration(names[0], (ancilla,)) for ancilla, names in pairs if ancilla is not None
    ):
        return f"{chip.name} does not say how long a read takes"
    return None


def with_readout(circuit: QuantumCircuit, wiring: Wiring, *, fresh: bool = True) -> QuantumCircuit:
    """With the wiring's readers, and its echo wherever the system lives on through their work.

    If `fresh`, the ancillas are reset first, so that their first read is like every other.
    """
    placement, finished = wiring.placement, circuit.copy_empty_like()
    readers = {
        circuit.qubits[ancilla]: names
        for ancilla, names in zip(placement.ancillas, wiring.readers, strict=True)
        if ancilla is not None
    }
    reads: dict[int, list[CircuitInstruction]] = defaultdict(list)
    direct, number = False, {qubit: index for index, qubit in enumerate(circuit.qubits)}
    pulses = cache(partial(_echo, wiring))
    if fresh and readers and wiring.resets and wiring.edition > 1:
        for ancilla, names in zip(placement.ancillas, wiring.readers, strict=True):
            if ancilla is not None:
                name = _offered(names[-1].replace("measure_", ""), "reset", ancilla, wiring.chip)
                finished.append(wiring.chip.target.operation_from_name(name), [ancilla])
        finished.barrier(placement.qubits)

    def finish(echo: bool) -> None:
        if echo and finished.data[-1].name != "barrier":
            finished.barrier(placement.qubits)
        lengths = [0.0]
        for ancilla, (measure, *reset) in reads.items():
            names = readers[measure.qubits[0]]
            if not reset:
                names = (_offered(names[0].replace("_reset", ""), "measure", ancilla, wiring.chip),)
            for name, instruction in zip(names, (measure, *reset), strict=False):
                fast = wiring.chip.target.operation_from_name(name)
                finished._append(instruction.replace(operation=fast))
            lengths.append(sum(wiring.chip.duration(name, (ancilla,)) for name in names))
        if echo:
            finished.compose(pulses(max(lengths)), inplace=True, copy=False)
        reads.clear()

    for instruction in circuit.data:
        first = number[instruction.qubits[0]]
        begins = instruction.name == "measure" and instruction.qubits[0] in readers
        if (begins and first not in reads) or (instruction.name == "reset" and first in reads):
            reads[first].append(instruction)
            continue
        if reads and any(number[qubit] in reads for qubit in instruction.qubits):
            finish(wiring.echo and not direct)
        direct = instruction.name == "measure" or (direct and instruction.name != "barrier")
        finished._append(instruction)  # Qiskit's documented fast path, for checked instructions
    finish(False)
    return finished


def _offered(name: str, otherwise: str, ancilla: int, chip: Chip) -> str:
    return name if chip.offers(name, ancilla) else otherwise


def _echo(wiring: Wiring, seconds: float) -> QuantumCircuit:
    circuit = QuantumCircuit(wiring.chip.target.num_qubits)
    chip, system = wiring.chip, wiring.placement.system
    grain, least = chip.grain, chip.least_delay
    pulse = max(chip.duration("x", (qubit,)) for qubit in system) / chip.target.dt
    # Rounded up, since any wait beyond the pulses' span would not be refocused.
    half = max(seconds / chip.target.dt / 2 - pulse, 2 * least + pulse)
    half = grain * math.ceil(round(half / grain, 6))
    early = max(least, grain * int((half - pulse) / 2 / grain))
    for qubit, color in zip(system, wiring.colors, strict=True):
        circuit.delay(half if color == 0 else early, qubit)
        circuit.x(qubit)
        circuit.delay(half, qubit)
        # The second pulse turns the other way, which also takes back an over-rotation.
        circuit.rz(math.pi, qubit)
        circuit.x(qubit)
        circuit.rz(-math.pi, qubit)
        if color != 0:
            circuit.delay(half - early, qubit)
    return circuit
