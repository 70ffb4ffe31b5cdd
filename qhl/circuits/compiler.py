"""An experiment compiled for a chip: once, with the probes as parameter values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import ParameterVector

from qhl.circuits.chip import Chip
from qhl.circuits.experiment import REGISTER, circuit_bodies
from qhl.circuits.physical import Wiring, apply_step, measure_step, wait
from qhl.circuits.placement import Placement, choose_placement
from qhl.circuits.steps import Step, evolution_steps
from qhl.circuits.timing import circuit_seconds
from qhl.errors import InputError
from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment
from qhl.model.measurement import ancilla_owners, step_strengths, weak_strength
from qhl.model.probes import bloch_vectors
from qhl.model.terms import support
from qhl.planning.probes import choose_probes
from qhl.records.calibration import coherence_steps


class Pub(NamedTuple):
    """A circuit, and a row of parameter values for each way to run it."""

    circuit: QuantumCircuit
    values: Floats


@dataclass(frozen=True, eq=False)
class Compiled:
    """`probes` is one pub, or in projective mode one for each step. `calibration` has none or the
    three that records.calibration describes."""

    experiment: Experiment
    wiring: Wiring
    probes: tuple[Pub, ...]
    calibration: tuple[Pub, ...]
    own_pass_manager: bool

    @property
    def pubs(self) -> tuple[Pub, ...]:
        return self.probes + self.calibration


def compile_experiment(
    experiment: Experiment,
    chip: Chip,
    *,
    placement: Placement | None = None,
    pass_manager: Any = None,
    fast_readout: bool = True,
) -> Compiled:
    """`fast_readout` uses measure_2 and reset_2 where offered; Aer knows neither."""
    options, steps = experiment.device, evolution_steps(experiment)
    owners = ancilla_owners(experiment)
    if experiment.ancillas == "shared" and len(owners) > 1:
        raise InputError('measurement.ancillas: a device gives each qubit its own; use "private"')
    if options.reset and owners and not chip.offers("reset"):
        raise InputError(f"device.reset: {chip.name} has no reset")
    resets = chip.offers("reset") if options.reset is None else options.reset
    if pass_manager is not None:
        circuits, found = _users_compilation(experiment, pass_manager, resets)
        if placement not in (None, found):
            raise InputError("pass_manager: chose other qubits than the run began with")
        wiring = Wiring(chip, found, resets, options.fractional)
    else:
        coupled = _coupled(experiment.qubits, steps)
        placement = placement or choose_placement(chip, coupled, owners, options)
        wiring = Wiring(chip, placement, resets, options.fractional)
        circuits = _translated(list(_probe_circuits(experiment, steps, wiring)), chip)
    angles = _angles(bloch_vectors(choose_probes(experiment)))
    probes = [Pub(circuit, angles) for circuit in circuits]
    calibration = _calibration(experiment, steps, wiring) if options.calibration else []
    for pub in (*probes, *calibration) if fast_readout else ():
        _use_fast_readout(pub.circuit, wiring)
    return Compiled(experiment, wiring, tuple(probes), tuple(calibration), pass_manager is not None)


def _coupled(qubits: int, steps: Sequence[Step]) -> nx.Graph:
    graph = nx.empty_graph(qubits)
    for step in steps:
        groups = [sorted(support(term)) for term, _ in step.rotations]
        groups += [on for operation, on in step.gates if operation.name != "barrier"]
        graph.add_edges_from(pair for group in groups for pair in pairwise(group))
    return graph


def _angles(bloch: Floats) -> Floats:
    """Each probe's polar and azimuthal angles, qubit by qubit."""
    polar, azimuth = np.arccos(bloch[..., 2]), np.arctan2(bloch[..., 1], bloch[..., 0])
    return np.stack([polar, azimuth], axis=-1).reshape(len(bloch), -1)


def _with_preparation(circuit: QuantumCircuit, system: Sequence[int]) -> QuantumCircuit:
    angles = ParameterVector("probe", 2 * len(system))
    for index, qubit in enumerate(system):
        circuit.u(angles[2 * index], angles[2 * index + 1], 0, qubit)
    return circuit


def _prepared(wiring: Wiring, bits: int) -> QuantumCircuit:
    qubits = QuantumRegister(wiring.chip.target.num_qubits, "q")
    circuit = QuantumCircuit(qubits, ClassicalRegister(bits, REGISTER))
    return _with_preparation(circuit, wiring.placement.system)


def _probe_circuits(
    experiment: Experiment, steps: Sequence[Step], wiring: Wiring
) -> Iterator[QuantumCircuit]:
    strengths = step_strengths(experiment)
    circuit = _prepared(wiring, strengths.size)
    for index, step in enumerate(steps):
        circuit.barrier(wiring.placement.qubits)
        apply_step(circuit, step, wiring)
        measured = circuit.copy() if experiment.mode == "projective" else circuit
        measure_step(measured, strengths[index], index * experiment.qubits, wiring)
        if experiment.mode == "projective" or index == len(steps) - 1:
            yield measured


def _calibration(experiment: Experiment, steps: Sequence[Step], wiring: Wiring) -> list[Pub]:
    system, qubits, count = wiring.placement.system, experiment.qubits, len(steps)
    evolution = QuantumCircuit(wiring.chip.target.num_qubits)
    apply_step(evolution, steps[count // 2], wiring)
    idle = circuit_seconds(_translated([evolution], wiring.chip)[0], wiring.chip)
    strengths = weak_strength(experiment.monitoring, experiment.dt)
    circuits = []
    for held, in_x in ((0, False), (count, False), (coherence_steps(experiment), True)):
        circuit = _prepared(wiring, (count + 1) * qubits)
        for index in range(held):
            circuit.barrier(wiring.placement.qubits)
            wait(circuit, idle, system, wiring.chip)
            measure_step(circuit, strengths, index * qubits, wiring)
        circuit.barrier(wiring.placement.qubits)
        if in_x:
            circuit.h(system)
        measure_step(circuit, np.ones(qubits), count * qubits, wiring)
        circuits.append(circuit)
    poles, equator = (
        _angles(np.repeat(np.array(pair, dtype=float)[:, None], qubits, axis=1))
        for pair in ([(0, 0, 1), (0, 0, -1)], [(1, 0, 0), (0, 1, 0)])
    )
    return list(map(Pub, _translated(circuits, wiring.chip), (poles, poles, equator)))


def _translated(circuits: list[QuantumCircuit], chip: Chip) -> list[QuantumCircuit]:
    # Higher levels merge steps and drop small rotations, which are the very thing to be learned.
    return transpile(
        circuits,
        target=chip.target,
        initial_layout=list(range(chip.target.num_qubits)),
        routing_method="none",
        optimization_level=1,
        seed_transpiler=0,
        num_processes=1,
    )


def _use_fast_readout(circuit: QuantumCircuit, wiring: Wiring) -> None:
    """At every step, the last too, so that one calibration holds for an ancilla throughout."""
    ancillas = {circuit.qubits[q]: q for q in wiring.placement.ancillas if q is not None}
    for index, instruction in enumerate(circuit.data):
        if instruction.name in ("measure", "reset") and instruction.qubits[0] in ancillas:
            name, qubit = instruction.name + "_2", ancillas[instruction.qubits[0]]
            if wiring.chip.offers(name, qubit) and wiring.chip.error(name, (qubit,)) < 0.25:
                fast = wiring.chip.target.operation_from_name(name)
                circuit.data[index] = instruction.replace(operation=fast)


def _users_compilation(
    experiment: Experiment, pass_manager: Any, resets: bool
) -> tuple[list[QuantumCircuit], Placement]:
    if not resets and ancilla_owners(experiment):
        raise InputError("pass_manager: gets circuits with reset, so device.reset must be on")
    count, owners = experiment.qubits, ancilla_owners(experiment)
    bodies = circuit_bodies(replace(experiment, ancillas="private"))
    logical = [_with_preparation(b.copy_empty_like(), range(count)).compose(b) for b in bodies]
    circuits = [pass_manager.run(circuit) for circuit in logical]
    if any(circuit.layout is None for circuit in circuits):
        raise InputError("pass_manager: must lay the circuits out on the device")
    layout = circuits[0].layout.initial_index_layout(filter_ancillas=True)
    ancilla_of = dict(zip(owners, layout[count:], strict=True))
    direct = step_strengths(experiment).ravel() == 1
    for circuit in circuits:
        for instruction in (i for i in circuit.data if i.clbits):
            bit = circuit.find_bit(instruction.clbits[0]).index
            home = layout[bit % count] if direct[bit] else ancilla_of[bit % count]
            if circuit.find_bit(instruction.qubits[0]).index != home:
                raise InputError(
                    "pass_manager: its routing moves measured qubits, so no calibration would "
                    "hold; give it a layout that needs no SWAP, or let qhl compile"
                )
    return circuits, Placement(tuple(layout[:count]), tuple(map(ancilla_of.get, range(count))))
