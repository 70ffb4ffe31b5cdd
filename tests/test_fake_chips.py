"""The fake devices' sampler against Aer and closed forms, and what calibration sees of it."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import depolarizing_error, pauli_error, thermal_relaxation_error

import qhl
from qhl.backends.chip.events import draw_faults
from qhl.backends.fake import chip_programs, fake_source, sample_programs
from qhl.circuits.compiler import compile_experiment
from qhl.circuits.published import published_noise
from qhl.circuits.timing import timeline
from qhl.files.experiment_file import experiment_text, parse_experiment
from qhl.model.noise import on
from qhl.model.options import NO_EFFECTS, ChipEffects
from qhl.records.calibration import measured_noise
from qhl.workflow.devices import circuits_of
from tests.test_devices import chain, chip

STRONG = ChipEffects(
    detuning_khz=40, zz_khz=30, ancilla_zz_khz=30, t2_star_us=0, pair_depolarizing=0.03,
    preparation=0.05, failed_reset=0.08, leakage=0, overrotation=0, during_gates=True,
)  # fmt: skip


def poor(name):
    good = chip(name)
    lopsided = {name: np.tile([0.02, 0.08], (len(good.t1), 1)) for name in good.readout}
    return replace(good, t1=0 * good.t1 + 25e-6, t2=0 * good.t2 + 30e-6, readout=lopsided)


def outcomes(circuit, device, effects, shots, ancillas=()):
    programs = chip_programs([(circuit, np.zeros((1, 0)))], device, effects, ancillas)
    (packed,) = sample_programs(programs, shots, np.random.SeedSequence(0), lambda _: None)
    return 1 - 2.0 * np.unpackbits(packed, axis=1, count=circuit.num_clbits, bitorder="little")


def on_aer(circuit, device, effects, *, exact):
    """The plainest reading of the noise: between any two moments, every qubit waits."""
    moments = []
    for entry in timeline(circuit, device):
        name, end = entry.instruction.name, entry.start + entry.length
        if name.startswith(("measure", "reset")):
            moments += [(entry.start, "read", entry), (end, "end", entry)]
        elif name not in ("barrier", "delay"):
            moments.append((entry.start + entry.length / 2, "gate", entry))
    place = {q: i for i, q in enumerate(sorted({q for *_, e in moments for q in e.qubits}))}
    noisy, faults = QuantumCircuit(len(place), circuit.num_clbits), draw_faults(device, effects, ())

    def flip(chance, qubit):
        noisy.append(pauli_error([("X", chance), ("I", 1 - chance)]), [qubit])

    clock, started, reading = 0.0, set(), set()
    for time, part, (instruction, qubits, _, length) in sorted(
        moments, key=lambda m: round(m[0], 13)
    ):
        wait, clock = max(time - clock, 0), time
        for q in started if wait > 1e-12 else ():
            noisy.rz(2 * np.pi * faults.detuning[q] * wait, place[q])
            if q not in reading:
                noisy.append(thermal_relaxation_error(device.t1[q], device.t2[q], wait), [place[q]])
        for a, b, hertz in faults.zz.subgraph(started).edges(data="hertz"):
            noisy.cp(-2 * np.pi * hertz * wait, place[a], place[b])
        for q in set(qubits) - started:
            flip(effects.preparation, place[q])
        started |= set(qubits)
        at = [place[q] for q in qubits]
        if part == "gate":
            noisy.append(instruction.operation, at)
            idle = sum(length * (1 / device.t1[q] + 2 / device.t2[q]) for q in qubits)
            left = max(device.error(instruction.name, qubits) - idle / (7 - len(at)), 0)
            lost = 2 * left if len(at) == 1 else 4 / 3 * left + effects.pair_depolarizing
            noisy.append(depolarizing_error(lost, len(at)), at)
        elif part == "read":
            reading |= set(qubits)
            bits = [circuit.find_bit(bit).index for bit in instruction.clbits]
            if exact:
                noisy.append(pauli_error([("Z", 0.5), ("I", 0.5)]), at)
            for bit in bits:
                if exact:
                    noisy.save_expectation_value(SparsePauliOp("Z"), at, label=str(bit))
                else:
                    noisy.measure(at, bit)
        else:
            reading -= set(qubits)
            if "reset" in instruction.name:
                noisy.reset(at)
                flip(effects.failed_reset, at[0])
    return noisy


@pytest.mark.parametrize(
    ("device", "echo", "qubits"),
    [("live", True, 2), ("fez", False, 2), ("miami", True, 2), ("sherbrooke", False, 1)],
)
def test_the_samplers_means_are_those_of_aers_density_matrix(device, echo, qubits):
    bridged = {"system": (0, 2), "ancillas": (1, 3)} if device == "fez" else {}
    made = chain(qubits, gamma=1.5, probes=qhl.ProbeDesign(count=1, seed=3), final="projective")
    made = replace(made, device=qhl.DeviceOptions(echo=echo, calibration=False, **bridged))
    pub = compile_experiment(made, poor(device)).probes[0]
    circuit = pub.circuit.assign_parameters(pub.values[0])
    reference = on_aer(circuit, poor(device), STRONG, exact=True)
    data = AerSimulator(method="density_matrix").run(reference, shots=1).result().data()
    expected = 0.9 * np.array([data[str(bit)] for bit in range(circuit.num_clbits)]) + 0.06
    found = outcomes(circuit, poor(device), STRONG, 400_000).mean(axis=0)
    assert found == pytest.approx(expected, abs=0.006)
    assert (
        np.abs(outcomes(circuit, poor(device), NO_EFFECTS, 50_000).mean(axis=0) - expected).max()
        > 0.02
    )


def test_the_samplers_two_time_correlations_are_those_of_aers_shots():
    made = chain(
        1, gamma=2, steps=4, probes=["Y0+"], device=qhl.DeviceOptions(echo=False, calibration=False)
    )
    device = replace(poor("fez"), readout={name: 0 * v for name, v in chip("fez").readout.items()})
    pub = compile_experiment(made, device).probes[0]
    circuit = pub.circuit.assign_parameters(pub.values[0])
    reference = on_aer(circuit, device, STRONG, exact=False)
    simulator = AerSimulator(method="density_matrix", max_parallel_threads=1)
    memory = (
        simulator.run(reference, shots=8000, seed_simulator=1, memory=True).result().get_memory()
    )
    theirs = np.array([[1 - 2 * int(bit) for bit in shot[::-1]] for shot in memory])
    ours = outcomes(circuit, device, STRONG, 100_000)
    assert ours.T @ ours / 100_000 == pytest.approx(theirs.T @ theirs / 8000, abs=0.04)


@pytest.mark.parametrize("during_gates", [False, True])
def test_a_ramsey_fringe_has_the_detuning_and_a_gaussian_decay(during_gates):
    fez = chip("fez")
    perfect = replace(
        fez, t1=fez.t1 * np.inf, t2=fez.t2 * np.inf, readout={"measure": np.zeros((156, 2))}
    )
    effects = replace(NO_EFFECTS, detuning_khz=15, t2_star_us=20, during_gates=during_gates)
    circuit = QuantumCircuit(156, 1)
    circuit.sx(0)
    circuit.delay(2500, 0)  # 10 µs
    circuit.sx(0)
    circuit.measure(0, 0)
    fringe = np.cos(2 * np.pi * draw_faults(fez, effects, ()).detuning[0] * 1e-5) * np.exp(-0.25)
    expected = -fringe if during_gates else -1
    assert outcomes(circuit, perfect, effects, 100_000).mean() == pytest.approx(expected, abs=0.012)


@pytest.mark.parametrize(("resets", "echo"), [(True, False), (True, True), (False, False)])
def test_calibration_measures_what_the_chip_was_given(resets, echo):
    effects = replace(
        STRONG,
        zz_khz=8,
        ancilla_zz_khz=8,
        detuning_khz=20,
        t2_star_us=30,
        pair_depolarizing=0,
        failed_reset=0.02,
        leakage=0.002,
    )
    device = replace(poor("boston"), t1=np.full(156, 150e-6), t2=np.full(156, 100e-6))
    made = chain(
        2,
        steps=6,
        duration=2,
        probes=["Z0+ Z1+"],
        device=qhl.DeviceOptions(reset=resets, echo=echo, effects=effects),
    )
    compiled = compile_experiment(made, device)
    wiring, published = compiled.wiring, published_noise(made, compiled.wiring)
    packed = (
        fake_source(compiled).draw(20_000, np.random.SeedSequence(0), lambda _: None).calibration
    )
    found = measured_noise(packed, made, circuits_of(wiring), published)
    (first, second), ancilla = wiring.placement.system, wiring.placement.ancillas[0]
    faults, clock = draw_faults(device, effects, wiring.placement.ancillas), published.clock
    zz = {q: faults.zz.edges[first, q]["hertz"] for q in (second, ancilla)}
    # Half of a neighbor's n·n is a detuning.
    detuning = faults.detuning[first] - sum(zz.values()) / 2
    spread = (np.sqrt(2) / 30e-6 / 2) ** 2 * (clock.gates**2 + clock.readout**2 * (not echo))
    expected = {
        on("direct_loss", 0): 0.1,
        on("direct_offset", 0): 0.06,
        on("preparation", 0): 0.05,
        on("leakage", 0): 0.002,
        on("step_detuning", 0): detuning / clock.hertz("step_detuning"),
        on("readout_detuning", 0): detuning / clock.hertz("readout_detuning") * (not echo),
        on("readout_zz", 0, 1): zz[second] / clock.hertz("readout_zz") * (not echo),
        on("outcome_phase", 0, source=0): zz[ancilla] / clock.hertz("outcome_phase") * (not echo),
        on("detuning_variance", 0): spread,
        on("relaxation", 0): published.levels[on("relaxation", 0)],
    }
    expected |= {on("failed_reset", 0): 0.02} if resets else {}
    expected |= {on("flipping", 0): published.levels[on("flipping", 0)]} if echo else {}
    for channel, value in expected.items():
        size, error = found[channel]
        assert abs(size - value) < 4 * error + 0.2 * abs(value) + 0.004 * echo, channel
        assert echo or error < abs(value) / 3, channel


def test_effects_can_be_set_or_switched_off_and_are_stored():
    alone = qhl.DeviceOptions(effects={"typical": False, "Leakage": 0.01})
    assert alone.effects == replace(NO_EFFECTS, leakage=0.01)
    assert qhl.DeviceOptions(effects=False).effects == NO_EFFECTS
    made = chain(1, backend="fake_fez", device=alone, shots=50)
    assert parse_experiment(experiment_text(made)).device == alone
    for effects, message in (
        ({"leakge": 1}, "did you mean 'leakage'"),
        ({"leakage": 2}, "at most"),
    ):
        with pytest.raises(qhl.InputError, match=message):
            qhl.DeviceOptions(effects=effects)
    with pytest.raises(qhl.InputError, match=r"device\.effects: is for simulators only"):
        qhl.plan(made, backend="ibm_fez")
