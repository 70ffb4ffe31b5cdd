from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, qasm3, qpy
from qiskit.primitives import BackendSamplerV2
from qiskit.quantum_info import Operator, SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import Sampler
from scipy.linalg import expm

import qhl
from qhl.backends.samplers import sampler_source
from qhl.circuits.gadgets import couple, rotate
from qhl.dynamics.simulation import exact_expectations
from qhl.model.measurement import step_strengths
from tests.oracles import LOPSIDED, PROBES

CIRCUITS = Path(__file__).parents[1] / "circuits"
BASE = qhl.Experiment(3, LOPSIDED, duration=1.5, steps=5, gamma=(0.4, 0, 1.1), probes=PROBES)
COIN = qhl.Experiment(1, {"X0": 0.3}, duration=2, steps=20, gamma=0.1, probes=["X0+"] * 2)


def kraus_operators(circuit):
    """With the system as qubit 0, and the ancilla going from |0⟩ to each outcome."""
    return Operator(circuit).data.reshape(2, 2, 2, 2)[:, :, 0, :]


def expected_kraus(theta):
    return np.array(
        [np.diag(np.sqrt((1 + x * np.sin(theta) * np.array([1, -1])) / 2)) for x in (1, -1)]
    )


def exact_on_aer(circuit):
    """Each bit's mean outcome, with an expectation value in place of every measurement."""
    probed = circuit.copy_empty_like()
    for instruction in circuit.data:
        if instruction.name == "measure":
            label = str(circuit.find_bit(instruction.clbits[0]).index)
            probed.save_expectation_value(SparsePauliOp("Z"), instruction.qubits, label=label)
        else:
            probed.append(instruction)
    data = AerSimulator(method="density_matrix").run(probed, shots=1).result().data()
    return np.array([data.get(str(bit), 0.0) for bit in range(circuit.num_clbits)])


@given(st.floats(0.01, 1.5))
def test_the_gadget_has_the_stated_kraus_operators(theta):
    circuit = QuantumCircuit(2)
    couple(circuit, np.sin(theta), 0, 1)
    assert kraus_operators(circuit) == pytest.approx(expected_kraus(theta))


def test_the_published_gadget_has_them_too():
    circuit = qasm3.load(CIRCUITS / "weak-measurement.qasm").assign_parameters([0.4])
    assert [instruction.name for instruction in circuit.data[2:]] == ["measure", "reset"]
    del circuit.data[2:]
    assert kraus_operators(circuit) == pytest.approx(expected_kraus(0.4))


def test_the_published_experiment_is_current(tmp_path):
    [qasm, _] = qhl.export(CIRCUITS / "two-qubit.toml", tmp_path)
    assert qasm3.load(qasm) == qasm3.load(CIRCUITS / "two-qubit.qasm")


@given(st.text("IXYZ", min_size=3, max_size=3).filter(lambda s: s != "III"), st.floats(-2, 2))
def test_rotations_are_exponentials(label, angle):
    circuit = QuantumCircuit(3)
    term = " ".join(f"{axis}{q}" for q, axis in enumerate(label[::-1]) if axis != "I")
    rotate(circuit, term, angle, range(3))
    assert Operator(circuit).equiv(expm(-1j * angle * SparsePauliOp(label).to_matrix()))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"evolution": "trotter2"},
        {"ancillas": "private", "final": "weak"},
        {"mode": "projective"},
    ],
)
def test_exported_circuits_give_the_engines_records_on_aer(changes, tmp_path):
    made = replace(BASE, **changes)
    *files, archive = qhl.export(made, tmp_path)
    assert files[0].name.startswith("probe-000")
    expected = exact_expectations(made, PROBES) * step_strengths(made)
    with archive.open("rb") as file:
        stored = qpy.load(file)
    assert [register.name for register in stored[0].cregs] == ["rec"]
    means = np.array([exact_on_aer(circuit) for circuit in stored]).reshape(3, -1, 5, 3).sum(axis=1)
    assert means == pytest.approx(expected, abs=1e-10)
    parsed = qasm3.load(files[-1]).decompose(["ryy", "rzz", "rxx", "sxdg"], reps=2)
    assert exact_on_aer(parsed) == pytest.approx(exact_on_aer(stored[-1]), abs=1e-10)


def test_an_unmonitored_qubit_needs_no_ancilla():
    assert qhl.build_circuits(replace(BASE, ancillas="private"))[0].num_qubits == 5
    assert qhl.build_circuits(replace(BASE, gamma=0))[0].num_qubits == 3
    assert not qhl.simulate(BASE, shots=50).bits(0)[:, :-1, 1].any()


@pytest.mark.parametrize("mode", ["weak", "projective"])
@pytest.mark.parametrize("backend", ["aer", "model"])
def test_sampled_records_agree_with_the_engine(backend, mode):
    made = replace(BASE, backend=backend, mode=mode, shots=1500)
    records = qhl.average_shots(qhl.simulate(made), made)
    expected = exact_expectations(made, PROBES)[:, step_strengths(made) > 0].ravel()
    pulls = (records.z - expected) / records.stderr
    assert np.abs(pulls).max() < 4
    assert 0.6 < pulls.std() < 1.4


def distinct(*blocks):
    return len(np.unique(np.concatenate(blocks), axis=0)) / sum(map(len, blocks))


@pytest.mark.parametrize("backend", ["aer", "model"])
def test_seeds_repeat_a_run_and_share_nothing_else(backend):
    first, again, other = (
        qhl.simulate(COIN, backend=backend, shots=2300, seed=s) for s in (1, 1, 2)
    )
    assert np.array_equal(first.packed, again.packed)
    # 20 nearly fair bits: a shared random stream would show as repeated shots.
    assert distinct(*first.packed, *other.packed) > 0.98


@pytest.mark.parametrize(
    "make",
    [
        lambda: SamplerV2(seed=5),
        lambda: BackendSamplerV2(backend=AerSimulator(), options={"seed_simulator": 5}),
        lambda: Sampler(AerSimulator(), options={"simulator": {"seed_simulator": 5}}),
    ],
)
def test_a_users_seeded_sampler_gets_fresh_numbers_for_each_probe(make):
    source = sampler_source(COIN, make())
    first, again, other = (
        source.draw(200, np.random.SeedSequence(seed), lambda _: None).data for seed in (1, 1, 2)
    )
    assert np.array_equal(first.packed, again.packed)
    assert distinct(*first.packed, *other.packed) > 0.98


def test_a_users_sampler_gives_bits_in_our_order():
    made = replace(BASE, hamiltonian={"X0": 0.0}, gamma=0, probes=["Z0- Z1- Z2+"])
    shots, *_ = sampler_source(made, SamplerV2()).draw(3, np.random.SeedSequence(0), lambda _: None)
    assert shots.bits(0)[0].tolist() == [[0, 0, 0]] * 4 + [[1, 1, 0]]


def test_a_noise_model_acts_and_is_learned():
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[0.95, 0.05], [0.15, 0.85]]))
    noise.add_all_qubit_quantum_error(depolarizing_error(0.02, 2), "cx")
    made = qhl.Experiment(
        1, {"X0": 1}, planted={"X0": 0.1}, constant=["X0"], duration=3, steps=10, gamma=0.7,
        probes=["Z0+", "Z0-", "Y0+", "Y0-"], shots=3000,
    )  # fmt: skip
    result = qhl.run(made, noise_model=noise)
    learned = {entry.name: entry for entry in result.noise}
    assert learned["weak_offset"].value == pytest.approx(0.1, abs=0.015)
    assert learned["weak_gain"].value == pytest.approx(0.8, abs=0.06)
    assert abs(result.differences[0].learned - 1.1) < 3 * result.differences[0].stderr < 0.05
    assert not qhl.run(replace(made, learn_noise=False), noise_model=noise).fits


def test_the_published_reset_free_gadget_has_the_kraus_operators_up_to_phases():
    circuit = qasm3.load(CIRCUITS / "weak-measurement-no-reset.qasm").assign_parameters([0.4])
    found = kraus_operators(circuit.remove_final_measurements(inplace=False))
    phases = found[:, :1, :1] / np.abs(found[:, :1, :1])
    assert found / phases == pytest.approx(expected_kraus(0.4))
