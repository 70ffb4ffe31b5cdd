"""An experiment compiled for a chip: once, with the probes as parameter values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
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
from qhl.circuits.placement import Placement, choose_placement, together
from qhl.circuits.readout import choose_readers, echo_colors, echo_obstacle, with_readout
from qhl.circuits.steps import Step, evolution_steps, joined_steps
from qhl.circuits.tiling import Tiling, tile_chip
from qhl.circuits.timing import circuit_seconds
from qhl.errors import InputError, explained
from qhl.model.arrays import Floats
from qhl.model.copies import as_planted_on, monitoring_on, side_by_side
from qhl.model.experiment import Experiment
from qhl.model.graphs import qubit_graph
from qhl.model.measurement import ancilla_owners, step_strengths
from qhl.model.probes import bloch_vectors
from qhl.model.terms import support
from qhl.planning.probes import circuit_probes, with_probes


class Pub(NamedTuple):
    """A circuit, and a row of parameter values for each way to run it."""

    circuit: QuantumCircuit
    values: Floats


@dataclass(frozen=True, eq=False)
class Compiled:
    """`probes` is one pub, or in projective mode one for each step. `calibration` has none or the
    three that records.calibration describes.

    A tiled experiment has its `tiling`, and each of its `rounds` is compiled as one system of all
    its patches. The other attributes are then the first round's.
    """

    experiment: Experiment
    wiring: Wiring
    probes: tuple[Pub, ...]
    calibration: tuple[Pub, ...]
    own_pass_manager: bool
    tiling: Tiling | None = None
    rounds: tuple["Compiled", ...] = ()

    @property
    def pubs(self) -> tuple[Pub, ...]:
        rounds = self.rounds or (self,)
        return tuple(pub for own in rounds for pub in own.probes + own.calibration)

    @cached_property
    def seconds(self) -> list[float]:
        """The duration of each pub's circuit."""
        return [circuit_seconds(pub.circuit, self.wiring.chip) for pub in self.pubs]

    @property
    def patch_counts(self) -> tuple[int, ...]:
        """For each round; empty if it is not tiled."""
        return tuple(map(len, self.tiling.rounds)) if self.tiling else ()

    @property
    def patches(self) -> list[Wiring]:
        """Each patch as if it were alone, in the order of the rounds."""
        size, found = self.experiment.qubits, []
        for wiring in (own.wiring for own in self.rounds):
            system, ancillas = wiring.placement.system, wiring.placement.ancillas
            for own in (slice(start, start + size) for start in range(0, len(system), size)):
                placement, readers = Placement(system[own], ancillas[own]), wiring.readers[own]
                found.append(
                    replace(wiring, placement=placement, readers=readers, colors=wiring.colors[own])
                )
        return found or [self.wiring]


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
    return _compiled(experiment, steps, wiring, circuits)


def compile_tiles(
    experiment: Experiment, chip: Chip, earlier: tuple[Tiling, Sequence[Wiring]] | None = None
) -> Compiled:
    """`earlier` has the wiring that each round of a run began with."""
    steps, owners = evolution_steps(experiment), ancilla_owners(experiment)
    apart, rounds = bool(experiment.device.apart), []
    coupled = _to_place(experiment, steps)
    tiling = earlier[0] if earlier else tile_chip(chip, coupled, owners, apart=apart)
    systems = [set(patch.system) for patches in tiling.rounds for patch in patches]
    for term in experiment.device.planted or ():
        if not any(support(term) <= system for system in systems):
            raise InputError(f"device.planted: no patch has the qubits of {term!r} as its system")
    for index, patches in enumerate(tiling.rounds):
        gamma = tuple(rate for own in patches for rate in monitoring_on(experiment, own.ancillas))
        whole = replace(side_by_side(with_probes(experiment), len(patches)), gamma=gamma)
        wiring = earlier[1][index] if earlier else choose_wiring(whole, chip, together(patches))
        planted = (as_planted_on(experiment, patch.system) for patch in patches)
        each = [steps if own is experiment else evolution_steps(own) for own in planted]
        rounds.append(_compiled(whole, joined_steps(each, experiment.qubits), wiring))
    return replace(rounds[0], experiment=experiment, tiling=tiling, rounds=tuple(rounds))


def _compiled(
    experiment: Experiment,
    steps: Sequence[Step],
    wiring: Wiring,
    given: list[QuantumCircuit] | None = None,
) -> Compiled:
    """`given` are the circuits of the user's pass manager."""
    circuits = given or on_chip(list(_probe_circuits(experiment, steps, wiring)), wiring.chip)
    angles = probe_angles(bloch_vectors(circuit_probes(experiment)))
    angles = np.hstack([angles, reading_angles(experiment)])
    return Compiled(
        experiment,
        wiring,
        tuple(Pub(with_readout(circuit, wiring), angles) for circuit in circuits),
        _calibration(experiment, steps, wiring) if experiment.device.calibration else (),
        given is not None,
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
    if placement is None:
        coupled = _to_place(experiment, evolution_steps(experiment))
        placement = choose_placement(chip, coupled, owners, options)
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


def _to_place(experiment: Experiment, steps: Sequence[Step]) -> nx.Graph:
    """A coupling that is only learned needs a coupler too, if no gates join its qubits."""
    graph = coupled_qubits(experiment.qubits, steps)
    for pair in qubit_graph(experiment.qubits, experiment.unknown_terms).edges:
        if not nx.has_path(graph, *pair):
            graph.add_edge(*pair)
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
        if index == 0 or step != steps[index - 1]:
            gates = QuantumCircuit(circuit.num_qubits)
            gates.barrier(wiring.placement.qubits)
            apply_step(gates, step, wiring)
        circuit.compose(gates, inplace=True, copy=False)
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
