"""The noise that a device's figures predict for compiled circuits, in the experiment's units."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit

from qhl.circuits.compiler import coupled_qubits, step_circuits
from qhl.circuits.imprints import detuning_imprints
from qhl.circuits.physical import Wiring, blank, measure_step, on_chip, route
from qhl.circuits.readout import with_readout
from qhl.circuits.steps import Step, evolution_steps
from qhl.circuits.timing import timeline
from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment
from qhl.model.measurement import weak_strength
from qhl.model.noise import FAILED_BRIDGE, STEP_DETUNING, Channel, Clock, Noise, on, qubit_levels
from qhl.model.terms import support

_LEAST_SHARE = 0.01  # of a detuning, for a term of its imprint to be kept
_NO_ANGLE = 1e-6  # stands for an angle that only what is planted brings about


def published_noise(experiment: Experiment, wiring: Wiring) -> Noise:
    """Effects that the device does not publish are listed with a level of 0."""

    chip, system, dt = wiring.chip, list(wiring.placement.system), experiment.dt
    steps = _blinded_steps(experiment)
    circuits = step_circuits(steps, wiring)
    read = blank(wiring, experiment.qubits)
    measure_step(read, weak_strength(experiment.monitoring, dt), 0, wiring)
    read.barrier(wiring.placement.qubits)
    entries = timeline(with_readout(on_chip([read], chip)[0], wiring, fresh=False), chip)
    *_, coupling, whole = (0.0, *(e.start for e in entries if e.instruction.name == "barrier"))
    lengths = [max((e.start + e.length for e in timeline(c, chip)), default=0) for c in circuits]
    clock = Clock((float(np.mean(lengths)) + coupling) / dt, (whole - coupling) / dt)
    echoed, seconds = clock.readout * wiring.echo, sum(clock)
    levels = qubit_levels(
        relaxation=(seconds - echoed) / chip.t1[system],
        **{"flipping": echoed / chip.t1[system]} if echoed else {},
        dephasing=seconds * (1 / chip.t2[system] - 0.5 / chip.t1[system]),
        preparation=np.zeros(len(system)),
        **_readouts(wiring),
    )
    gates = [(e, 1.0) for e in entries if e.instruction.operation.name not in chip.readout]
    gates += [(e, 1 / len(circuits)) for circuit in circuits for e in timeline(circuit, chip)]
    errors: dict[tuple[int, ...], float] = defaultdict(float)
    for entry, share in gates:
        # From a gate's infidelity to the share of a state that its depolarizing takes.
        lost = chip.error(entry.instruction.name, entry.qubits) / (1 - 0.5 ** len(entry.qubits))
        errors[tuple(sorted(entry.qubits))] += lost * share / dt
    levels |= _gate_noise(errors, steps, wiring)
    levels |= dict.fromkeys(_unpublished(experiment, wiring), 0.0)
    imprints = _imprints(circuits, coupling, clock.gates * dt, wiring) if clock.gates else {}
    return Noise(levels | dict.fromkeys(imprints, 0.0), imprints=imprints, clock=clock)


def _blinded_steps(experiment: Experiment) -> list[Step]:
    """The gates that run, with none of the planted angles."""
    known = [dict(step.rotations) for step in evolution_steps(experiment.blinded())]
    return [
        step._replace(rotations=[(term, angles.get(term, _NO_ANGLE)) for term, _ in step.rotations])
        for step, angles in zip(evolution_steps(experiment), known, strict=True)
    ]


def _readouts(wiring: Wiring) -> dict[str, Floats]:
    readout, placement = wiring.chip.readout, wiring.placement
    pairs = zip(placement.ancillas, wiring.readers, strict=True)
    weak = np.array([readout[names[0]][ancilla] if names else (0, 0) for ancilla, names in pairs])
    if not wiring.resets:  # a record is the product of two readouts
        weak = np.repeat(weak.sum(axis=1, keepdims=True), 2, axis=1)
    direct = readout["measure"][list(placement.system)]
    return {
        "weak_loss": weak.sum(axis=1),
        "weak_offset": weak[:, 1] - weak[:, 0],
        "direct_loss": direct.sum(axis=1),
        "direct_offset": direct[:, 1] - direct[:, 0],
    }


def _gate_noise(
    errors: dict[tuple[int, ...], float], steps: list[Step], wiring: Wiring
) -> dict[Channel, float]:
    """A coupler's error goes to the couplings that run through it, or else to its own qubit."""
    system, users = wiring.placement.system, defaultdict(list)
    levels = qubit_levels(depolarizing=[errors[qubit,] for qubit in system])
    for pair in coupled_qubits(len(system), steps).edges:
        path, channel = (
            route(system[min(pair)], system[max(pair)], wiring),
            on("pair_depolarizing", *pair),
        )
        levels[channel] = 0.0
        for coupler in pairwise(path):
            users[tuple(sorted(coupler))].append(channel)
    for coupler in (qubits for qubits in errors if len(qubits) == 2):
        own = [on("depolarizing", system.index(qubit)) for qubit in coupler if qubit in system]
        for channel in (shared := users[coupler] or own):
            levels[channel] += errors[coupler] / len(shared)
    return levels


def _unpublished(experiment: Experiment, wiring: Wiring) -> Iterator[Channel]:
    lattice, system, ancillas = (
        wiring.chip.lattice,
        wiring.placement.system,
        wiring.placement.ancillas,
    )
    if all(ancilla is None for ancilla in ancillas):
        return
    for index, qubit in enumerate(system):
        yield on("readout_detuning", index)
        for other in lattice[qubit]:
            if other in system and system.index(other) > index:
                yield on("readout_zz", index, system.index(other))
            elif other in ancillas:
                yield on("outcome_phase", index, source=ancillas.index(other))
    for term in experiment.hamiltonian if wiring.resets and experiment.step is None else ():
        if len(pair := sorted(support(term))) == 2:
            bridges = set(route(system[pair[0]], system[pair[1]], wiring)) & set(ancillas)
            yield from (Channel(FAILED_BRIDGE, term, ancillas.index(q)) for q in sorted(bridges))


def _imprints(
    circuits: list[QuantumCircuit], coupling: float, seconds: float, wiring: Wiring
) -> dict[Channel, dict[str, Floats]]:
    """`coupling` is the time in which the ancillas are coupled, and `seconds` that of all gates."""
    placement, imprints = wiring.placement, {}
    distinct = {id(circuit): circuit for circuit in circuits}
    found = {key: detuning_imprints(circuit, wiring) for key, circuit in distinct.items()}
    for index, pair in enumerate(zip(placement.system, placement.ancillas, strict=True)):
        for qubit, source in zip(pair, (None, index), strict=True):
            steps = [found[id(circuit)][qubit] for circuit in circuits if qubit is not None]
            terms = sorted({term for step in steps for term in step})
            times = {term: np.array([step.get(term, 0.0) for step in steps]) for term in terms}
            if source is None:
                times[f"Z{index}"] = times.get(f"Z{index}", np.zeros(len(steps))) + coupling
            shares = {term: (own / seconds).round(4) for term, own in times.items()}
            if kept := {t: own for t, own in shares.items() if np.abs(own).max() > _LEAST_SHARE}:
                imprints[on(STEP_DETUNING, index, source=source)] = kept
    return imprints
