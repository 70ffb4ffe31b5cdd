"""An experiment compiled for a chip: once, with the probes as parameter values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, compress, pairwise
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from qiskit import QuantumCircuit

from qhl.circuits.calibration import calibration_circuits
from qhl.circuits.chip import Chip
from qhl.circuits.experiment import circuit_bodies, reading_angles, turn_for_reading
from qhl.circuits.physical import (
    Wiring,
    apply_step,
    blank,
    measure_step,
    on_chip,
    prepared,
    probe_angles,
    with_preparation,
)
from qhl.circuits.placement import Placement, choose_placement
from qhl.circuits.readout import choose_readers, echo_colors, echo_obstacle, with_readout
from qhl.circuits.steps import Step, evolution_steps
from qhl.circuits.timing import circuit_seconds
from qhl.errors import InputError, explained
from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment
from qhl.model.measurement import ancilla_owners, step_strengths
from qhl.model.probes import bloch_vectors
from qhl.model.terms import support
from qhl.planning.probes import circuit_probes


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
    earlier: Wiring | None = None,
    pass_manager: Any = None,
    fast_readout: bool = True,
) -> Compiled:
    """`earlier` is the wiring that a run began with. `fast_readout` allows the readers that only
    IBM's devices know, and Aer does not."""
    steps, circuits, placement = evolution_steps(experiment), None, None
    if pass_manager is not None:
        circuits, placement = _users_compilation(
            experiment, pass_manager, _resets(experiment, chip)
        )
        if earlier and earlier.placement != placement:
            raise InputError("pass_manager: chose other qubits than the run began with")
    scheduled = bool(circuits and _is_scheduled(circuits[0]))
    wiring = earlier or choose_wiring(
        experiment, chip, placement, fast=fast_readout, scheduled=scheduled
    )
    circuits = circuits or on_chip(list(_probe_circuits(experiment, steps, wiring)), chip)
    angles = probe_angles(bloch_vectors(circuit_probes(experiment)))
    angles = np.hstack([angles, reading_angles(experiment)])
    return Compiled(
        experiment,
        wiring,
        tuple(Pub(with_readout(circuit, wiring), angles) for circuit in circuits),
        _calibration(experiment, steps, wiring) if experiment.device.calibration else (),
        pass_manager is not None,
    )


def choose_wiring(
    experiment: Experiment,
    chip: Chip,
    placement: Placement | None = None,
    *,
    fast: bool = True,
    scheduled: bool = False,
) -> Wiring:
    """`scheduled` says that the user's pass manager times the circuits."""
    options, owners, resets = (
        experiment.device,
        ancilla_owners(experiment),
        _resets(experiment, chip),
    )
    coupled = coupled_qubits(experiment.qubits, evolution_steps(experiment))
    placement = placement or choose_placement(chip, coupled, owners, options)
    readers, wanted = (
        choose_readers(chip, placement, resets, fast=fast),
        bool(owners) and options.echo is not False,
    )
    obstacle = (
        "the pass manager schedules the circuits itself"
        if scheduled
        else echo_obstacle(chip, placement, readers)
    )
    if wanted and obstacle and options.echo:
        raise InputError(f"device.echo: cannot be had, because {obstacle}")
    return Wiring(
        chip,
        placement,
        resets,
        options.fractional,
        readers,
        echo_colors(chip, placement.system),
        echo=wanted and not obstacle,
        why_no_echo=obstacle if wanted else None,
    )


def _resets(experiment: Experiment, chip: Chip) -> bool:
    wanted, owners = experiment.device.reset, ancilla_owners(experiment)
    if experiment.ancillas == "shared" and len(owners) > 1:
        raise InputError('measurement.ancillas: a device gives each qubit its own; use "private"')
    if wanted and owners and not chip.offers("reset"):
        raise InputError(f"device.reset: {chip.name} has no reset")
    return chip.offers("reset") if wanted is None else wanted


def coupled_qubits(qubits: int, steps: Sequence[Step]) -> nx.Graph:
    graph = nx.empty_graph(qubits)
    for step in steps:
        groups = [sorted(support(term)) for term, _ in step.rotations]
        groups += [on for operation, on in step.gates if operation.name != "barrier"]
        graph.add_edges_from(pair for group in groups for pair in pairwise(group))
    return graph


def step_circuits(steps: Sequence[Step], wiring: Wiring) -> list[QuantumCircuit]:
    """Each step alone, as the device runs it. Equal steps in a row are one object."""
    changes = [index == 0 or step != steps[index - 1] for index, step in enumerate(steps)]
    distinct = [blank(wiring, 1) for _ in range(sum(changes))]
    for circuit, step in zip(distinct, compress(steps, changes), strict=True):
        apply_step(circuit, step, wiring)
    distinct = on_chip(distinct, wiring.chip)
    return [distinct[count - 1] for count in accumulate(changes)]


def _probe_circuits(
    experiment: Experiment, steps: Sequence[Step], wiring: Wiring
) -> Iterator[QuantumCircuit]:
    strengths = step_strengths(experiment)
    circuit = prepared(wiring, strengths.size)
    for index, step in enumerate(steps):
        circuit.barrier(wiring.placement.qubits)
        apply_step(circuit, step, wiring)
        measured = circuit.copy() if experiment.mode == "projective" else circuit
        if strengths[index, 0] == 1:
            turn_for_reading(measured, wiring.placement.system, experiment)
        measure_step(measured, strengths[index], index * experiment.qubits, wiring)
        if experiment.mode == "projective" or index == len(steps) - 1:
            yield measured


def _calibration(experiment: Experiment, steps: Sequence[Step], wiring: Wiring) -> tuple[Pub, ...]:
    idle = circuit_seconds(step_circuits([steps[len(steps) // 2]], wiring)[0], wiring.chip)
    circuits, values = zip(*calibration_circuits(experiment, wiring, idle), strict=True)
    finished = (with_readout(circuit, wiring) for circuit in on_chip(list(circuits), wiring.chip))
    return tuple(map(Pub, finished, values))


def _is_scheduled(circuit: QuantumCircuit) -> bool:
    try:
        return bool(circuit.op_start_times)
    except AttributeError:
        return False


def _users_compilation(
    experiment: Experiment, pass_manager: Any, resets: bool
) -> tuple[list[QuantumCircuit], Placement]:
    if not resets and ancilla_owners(experiment):
        raise InputError("pass_manager: gets circuits with reset, so device.reset must be on")
    count, owners = experiment.qubits, ancilla_owners(experiment)
    bodies = circuit_bodies(replace(experiment, ancillas="private"))
    logical = [with_preparation(b.copy_empty_like(), range(count)).compose(b) for b in bodies]
    with explained("pass_manager: failed", InputError):
        circuits = [pass_manager.run(circuit) for circuit in logical]
    if any(circuit.layout is None for circuit in circuits):
        raise InputError("pass_manager: must lay the circuits out on the device")
    if any(instruction.is_control_flow() for circuit in circuits for instruction in circuit.data):
        raise InputError(
            "pass_manager: adds a conditional, whose length is not known; leave out the pass that "
            "does, such as ResetAfterMeasureSimplification"
        )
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
