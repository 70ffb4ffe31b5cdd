"""A circuit as the model: its errors, their correction, and reads in other bases."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, SparsePauliOp, process_fidelity
from scipy import linalg

import qhl
from qhl.circuits.compiler import compile_experiment
from qhl.dynamics.simulation import exact_expectations
from qhl.gates.standard import STANDARD_GATES
from qhl.model.rotations import carried
from tests.helpers import errors
from tests.test_devices import chip, ideal_means

ROOT = Path(__file__).parents[1]
SMALL_GATES = sorted(name for name, gate in STANDARD_GATES.items() if gate.num_qubits in (1, 2))
GATES = st.tuples(
    st.sampled_from(SMALL_GATES),
    st.permutations(range(3)),
    st.lists(st.floats(-7, 7), min_size=4, max_size=4),
)


def circuit_of(gates):
    circuit = QuantumCircuit(3)
    for name, order, angles in gates:
        gate = STANDARD_GATES[name]
        circuit.append(gate.base_class(*angles[: len(gate.params)]), order[: gate.num_qubits])
    return circuit


def matrix(terms, qubits):
    return qhl.to_sparse_pauli_op(terms, qubits=qubits).to_matrix()


def layer():
    step = QuantumCircuit(3)
    step.rx(0.9, [0, 1, 2])
    step.rzz(0.7, 0, 1)
    step.cz(1, 2)
    return step


def with_errors(step, planted):
    for term, angle in planted.items():
        step = Operator(step).compose(linalg.expm(-1j * matrix({term: angle}, step.num_qubits)))
    return Operator(step)


@given(st.lists(GATES, min_size=1, max_size=5))
def test_any_step_is_the_product_of_its_rotations(gates):
    step = circuit_of(gates)
    (rotations,) = qhl.Experiment(3, step=step, steps=1).rotations
    product = Operator(np.eye(8))
    for term, angle, *_ in rotations:
        product = product.compose(linalg.expm(-1j * matrix({term: angle}, 3)))
    assert product.equiv(Operator(step), atol=1e-7)
    image = Operator(step) @ Operator(SparsePauliOp("IXZ")) @ Operator(step).adjoint()
    assert matrix(carried("Z0 X1", rotations), 3) == pytest.approx(image.data, abs=1e-6)


def test_a_step_alone_has_its_errors_learned_from_aers_shots():
    step = layer()
    step.h(0)
    step.iswap(0, 1)
    made = qhl.Experiment(3, step=step, steps=8, planted={"Y1": 0.04, "Z1 Z2": -0.03}, shots=300)
    result = qhl.run(made)
    assert result.terms == (*(f"{a}{q}" for q in range(3) for a in "XYZ"), "Z0 Z1", "Z1 Z2")
    assert (result.verdict, result.significant_terms) == ("good", ("Y1", "Z1 Z2"))
    assert result.angles["Y1"][0] == pytest.approx(0.08, abs=3.5 * result.angles["Y1"][1])
    truth = 1 - process_fidelity(with_errors(step, made.planted), Operator(step))
    assert result.infidelity.coherent == pytest.approx(
        truth, abs=3 * result.infidelity.coherent_stderr
    )
    assert "mrad per step" in str(result)


def test_the_incoherent_infidelity_is_that_of_the_noise_model():
    from qiskit_aer.noise import NoiseModel, depolarizing_error

    step, model = QuantumCircuit(2), NoiseModel(["rzz", "cx", "u", "rx"])
    step.rx(0.9, [0, 1])
    step.rzz(0.7, 0, 1)
    model.add_all_qubit_quantum_error(depolarizing_error(0.04, 2), "rzz")
    found = qhl.run(qhl.Experiment(2, step=step, steps=8, shots=400), noise_model=model).infidelity
    assert found.incoherent == pytest.approx(0.04 * 15 / 16, abs=3.5 * found.incoherent_stderr)
    assert found.incoherent_stderr < 0.015


def test_options_add_the_other_pair_terms_or_make_the_errors_functions():
    step = QuantumCircuit(2)
    step.rzz(0.7, 0, 1)
    step.rx(0.9, [0, 1])
    made = qhl.Experiment(2, step=step, steps=12, backend="model", planted={"X0 Y1": 0.03})
    assert qhl.run(made).suggested_terms[0] == "X0 Y1"
    assert qhl.run(replace(made, learn_errors="all")).significant_terms == ("X0 Y1",)
    drifting = replace(made, planted={"X1": "0.08*cos(t/2)"}, learn_functions=True, shots=2000)
    result = qhl.run(drifting)
    assert (result.significant_terms, result.unidentifiable) == (("X1",), ())
    assert np.abs(errors(result, drifting)[result.terms.index("X1")]).max() < 0.03
    assert [circuit.data[2].params[0] for circuit in result.corrected_step()] == pytest.approx(
        0.9 - 0.16 * np.cos(made.midpoints / 2), abs=0.06
    )


def test_a_combination_that_does_not_add_up_is_named():
    step = QuantumCircuit(1)
    step.rx(np.pi / 2, 0)
    result = qhl.run(qhl.Experiment(1, step=step, backend="model"))
    (note,) = (note for note in result.notes if "Repetition cannot tell" in note)
    assert ("0.71·(Y0)" in note, "+0.71·(Z0)" in note or "+0.71·(Y0)" in note) == (True, True)
    draws = result.sample(1000)[:, 1:, 0]
    assert (draws @ [1, 1]).std() > 1.5 * (draws @ [1, -1]).std()


@pytest.mark.parametrize("planted", [{}, {"Y0 Y1": 0.04, "X1": -0.04}])
def test_beside_a_hamiltonian_the_circuits_own_order_counts(planted):
    step = QuantumCircuit(2)
    step.rx(0.3, 0)
    step.rx(np.pi / 2, [0, 1])
    step.cx(0, 1)
    step.rz(0.5, 1)
    step.cx(0, 1)
    step.rx(-np.pi / 2, [0, 1])
    step.rx(0.3, 0)
    step.rx(0.6, 1)
    drive = {"X1": 0.3, "X0": 0.3, "Y0 Y1": 0.25}
    made = qhl.Experiment(
        2,
        drive,
        planted=planted,
        constant=list(drive),
        step=step,
        duration=8,
        steps=8,
        gamma=0.2,
        shots=500,
    )
    result = qhl.run(made)
    assert (result.verdict, set(result.significant_terms)) == ("good", set(planted))
    corrected = result.corrected_step()
    assert corrected.count_ops() == step.count_ops()
    assert qhl.run(replace(made, step=corrected, seed=1)).significant_terms == ()


def test_a_correction_goes_into_the_gates_where_it_can_and_leaves_the_rest_alone():
    planted = {"X0": 0.05, "Z0 Z1": 0.03, "Y2": -0.04}
    step = QuantumCircuit(3)
    step.rx(0.9, [1, 2])
    step.rzz(0.7, 0, 1)
    step.cz(1, 2)
    step.rx(0.5, 0)
    after = qhl.run(qhl.Experiment(3, step=step, planted=planted, backend="model")).corrected_step()
    # ZZ does not commute with the last rx, so only that one's own error can be folded.
    assert dict(after.count_ops()) == {"rx": 3, "rzz": 2, "cz": 1, "ry": 1}
    assert [i.params[0] for i in after.data if i.name == "rx"] == [
        0.9,
        0.9,
        pytest.approx(0.4, abs=0.005),
    ]
    assert 1 - process_fidelity(with_errors(after, planted), Operator(step)) < 5e-5


def test_an_over_rotation_in_the_middle_of_a_step_is_folded_back_into_its_gate():
    meant, ran = QuantumCircuit(2), QuantumCircuit(2)
    for circuit, angle in ((meant, 0.7), (ran, 0.78)):
        circuit.rzz(angle, 0, 1)
        circuit.rx(0.9, [0, 1])
    made = qhl.Experiment(
        2, step=ran, intent=meant, learn_errors="all", backend="model", shots=4000
    )
    result = qhl.run(made)
    assert len(result.significant_terms) == 4
    assert [i.params[0] for i in result.corrected_step().data] == [
        pytest.approx(0.7, abs=0.006),
        0.9,
        0.9,
    ]


LAYER_FILE = """qubits = 3
[planted]
"X0" = 0.05
"Z1" = -0.03
"Z1 Z2" = 0.04
[time]
step = "layer.qasm"
steps = 12
[run]
backend = "fake_kingston"
"""
LAYER_TEXT = """OPENQASM 3.0; include "stdgates.inc"; qubit[3] q;
rx(0.9) q[0]; rx(0.9) q[1]; rx(0.9) q[2]; rzz(0.7) q[0], q[1]; cz q[1], q[2];"""


def test_the_loop_on_a_fake_device_by_commands(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("e.toml").write_text(LAYER_FILE)
    Path("layer.qasm").write_text(LAYER_TEXT)
    status, out, _ = command("run", "e.toml", "--out", "first")
    first = qhl.read_result("first")
    assert (status, first.significant_terms) == (0, ("X0", "Z1", "Z1 Z2"))
    assert "{1} {2}".format(*first.physical_qubits) in out
    assert command("correct", "first", "--out", "e.toml")[0] == 2
    assert command("correct", "first", "--out", "fixed.toml")[0] == 0
    assert command("run", "fixed.toml", "--out", "second")[0] == 0
    second, planted = qhl.read_result("second"), qhl.read_experiment("e.toml").planted
    assert (second.significant_terms, second.physical_qubits) == ((), first.physical_qubits)
    before, after = (
        1 - process_fidelity(with_errors(step, planted), Operator(layer()))
        for step in (layer(), first.corrected_step())
    )
    assert after < before / 30
    status, out, _ = command("compare", "first", "second", "--out", "change.png")
    assert (status, "3 of 11 terms changed" in out, Path("change.png").exists()) == (0, True, True)


def test_a_corrected_hamiltonian_is_tested_against_the_first(command, tmp_path):
    made = qhl.Experiment(
        2, {"X0": "1 + t/5", "X1": 0.7, "Y0 Y1": 0.5}, learn=["X1"], constant=["X0", "Z0", "Z1"],
        planted={"X0": 0.1, "X1": "0.3*sin(2*t)", "Z1": 0.1}, duration=3, steps=15, gamma=0.6,
        backend="model",
    )  # fmt: skip
    corrected = qhl.run(made, tmp_path / "0").corrected_step()
    assert (list(corrected), corrected["Z0"], corrected["Y0 Y1"]) == (list(made.terms), 0, 0.5)
    for turn in range(2):
        assert command("correct", tmp_path / str(turn), "--out", tmp_path / f"{turn}.toml")[0] == 0
        result = qhl.run(tmp_path / f"{turn}.toml", tmp_path / str(turn + 1))
        assert result.significant_terms == ()
        assert result.at(1.0) == pytest.approx(
            {"X0": 1.2, "X1": 0.7, "Y0 Y1": 0.5, "Z0": 0, "Z1": 0}, abs=0.04
        )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"learn_errors": "all", "hamiltonian": {"X0": 1}}, "learn.errors: needs"),
        ({"learn_functions": True, "constant": ["X0"], "gamma": 1}, "learn.functions"),
        ({"method": "local"}, "rules out"),
        ({"bases": ["X", "x"]}, "none twice"),
        ({"bases": ["X"], "final": "weak"}, "direct reads"),
    ],
)
def test_settings_that_contradict_each_other_are_refused(settings, message):
    with pytest.raises(qhl.InputError, match=message):
        qhl.Experiment(3, step=layer(), **settings)


TILTED = qhl.Experiment(
    2, {"X0": 0.9, "Z1": 0.6, "Y0 Y1": 0.4}, constant=["X0", "Z1", "Z0"], duration=1.2, steps=3,
    gamma=0.7, bases=["X", "Z", "Y"], probes=["X0+ Y1-", "Y0+ X1+"],
)  # fmt: skip


@pytest.mark.parametrize("backend", ["aer", "model"])
@pytest.mark.parametrize("mode", ["weak", "projective"])
def test_direct_reads_follow_the_bases(mode, backend):
    made = replace(TILTED, mode=mode, backend=backend, shots=1500)
    records = qhl.average_shots(qhl.simulate(made), made)
    names = [f"{axis}{qubit}" for qubit in range(2) for axis in "XYZ"]
    exact = exact_expectations(made, records.probes, names)
    expected = exact[
        records.probe_index,
        np.rint(records.time / 0.4).astype(int) - 1,
        3 * records.qubit + records.axis,
    ]
    assert np.bincount(records.axis).tolist() == ([4, 4, 28] if mode == "weak" else [12] * 3)
    assert np.abs((records.z - expected) / records.stderr).max() < 4


def test_a_chips_circuits_and_the_shot_filter_follow_the_bases():
    compiled = compile_experiment(TILTED, chip("live"))
    for row, axis in enumerate("XZY"):
        expected = exact_expectations(TILTED, TILTED.probes[:1], [f"{axis}0", f"{axis}1"])[0, -1]
        assert ideal_means(compiled, row)[-2:] == pytest.approx(expected, abs=1e-9)
    for noisy in (False, True):
        result = qhl.run(replace(TILTED, planted={"Z0": 0.2}, learn_noise=noisy))
        assert (result.method, result.verdict, result.significant_terms) == (
            "trajectory",
            "good",
            ("Z0",),
        )


def test_a_bare_delay_gives_the_detunings_and_the_static_zz():
    from qhl.backends.chip.events import draw_faults

    made = qhl.read_experiment(ROOT / "experiments" / "idle.toml")
    faults, result = draw_faults(chip("kingston"), made.device.effects, ()), qhl.run(made)
    zz = faults.zz.edges[104, 105]["hertz"]
    expected = np.pi * 1e-6 * np.append(faults.detuning[[104, 105]] - zz / 2, zz / 2)
    assert result.values[:, 0] == pytest.approx(expected, abs=3.5 * result.stderr.max())
    assert (result.stderr.max() < 0.002, len(result.significant_terms)) == (True, 3)


def test_a_pulse_that_no_step_applies_is_named_and_not_reported():
    made = qhl.Experiment(
        1, {"X0": "0.5 + 5*(1.15 < t < 1.35)"}, duration=4, steps=16, gamma=0.6, backend="model"
    )
    result = qhl.run(made)
    assert result.at(1.25)["X0"] == pytest.approx(0.5, abs=0.05)
    assert (
        "steps miss a part of X0" in result.warnings[0],
        "steps miss" in str(qhl.plan(made)),
    ) == (True, True)
    for resolved in ("0.5 + 2*(t > 1.3)", "2*cos(4*t)"):
        assert "steps miss" not in str(qhl.plan(replace(made, hamiltonian={"X0": resolved})))
