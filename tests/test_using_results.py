"""Saved results, predictions, comparisons and exports."""

import json
import pickle
import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import qutip
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator

import qhl
from qhl.backends.model import sample_shots
from qhl.files.arrays import archive_bytes
from qhl.model.noise import Noise, on
from tests import oracles
from tests.helpers import averaged, exact_records

FIXTURES = Path(__file__).parent / "fixtures"
DRIVE = {"X0": lambda t: 1 + 0.3 * np.cos(2 * t), "Y1": lambda t: 0.7, "Y0 X1": lambda t: 0.5}
MADE = qhl.Experiment(
    2, DRIVE, learn=["X0"], constant=["Y1", "Z0"], planted={"Z0": 0.1}, duration=3, steps=12,
    gamma=0.6, backend="model",
)  # fmt: skip
TRUTH = DRIVE | {"Z0": lambda t: 0.1}
PROBE = "X0+ Y1-"


@cache
def fitted(**changes):
    return qhl.run(replace(MADE, **changes))


def test_a_saved_result_comes_back_whole_without_a_fit(tmp_path, monkeypatch):
    made = replace(
        MADE,
        hamiltonian=DRIVE | {"Y1": "a"},
        parameters={"a": 0.7},
        constant=["Z0"],
        learn_rates=["dephasing 0"],
    )
    result = qhl.run(made, tmp_path)
    monkeypatch.setattr("qhl.workflow.fitting.estimate", None)
    for copy in (qhl.read_result(tmp_path), pickle.loads(pickle.dumps(result))):  # noqa: S301
        assert (str(copy), copy.noise, copy.provenance) == (
            str(result),
            result.noise,
            result.provenance,
        )
        assert np.array_equal(copy.sample(7, 3), result.sample(7, 3))
        assert copy.at(1.125) == pytest.approx(result.at(1.125))
        assert np.array_equal(
            copy.predict(PROBE, "Z0", [1, 2]), result.predict(PROBE, "Z0", [1, 2])
        )
    copy.save(tmp_path / "again")
    assert qhl.read_result(tmp_path / "again").differences == result.differences


def test_folders_of_every_format_open():
    refitted, saved = (qhl.read_result(FIXTURES / name) for name in ("format-1", "format-2"))
    assert refitted.sample(3).shape == (3, 2, 8)
    assert (saved.significant_terms, saved.angles["X0"][0]) == (
        ("X0",),
        pytest.approx(0.1, abs=0.03),
    )
    assert (np.abs(qhl.fit(FIXTURES / "format-2").values - saved.values) < saved.stderr / 4).all()
    tables = qhl.read_result(FIXTURES / "results-1")
    assert (tables.at(1.0)["X0"], tables.significant_terms) == (
        pytest.approx(1.25, abs=0.05),
        ("X0",),
    )
    assert (qhl.compare(tables, tables).significant_terms, "X0" in tables.corrected_step()) == (
        (),
        True,
    )
    with pytest.raises(qhl.InputError, match="no joint posterior"):
        tables.sample(1)


def test_a_damaged_or_newer_result_is_refused_by_name(tmp_path):
    folder = shutil.copytree(FIXTURES / "format-2", tmp_path / "run")
    arrays = dict(np.load(folder / "result.npz"))
    newer = json.dumps(json.loads(arrays["document"].tobytes()) | {"format": 99}).encode()
    for changed, message in (
        ({"document": np.frombuffer(newer, np.uint8)}, "upgrade qhl"),
        ({"values": np.zeros(2)}, "damaged"),
    ):
        (folder / "result.npz").write_bytes(archive_bytes(**arrays | changed))
        with pytest.raises(qhl.InputError, match=rf"result\.npz: .*{message}"):
            qhl.read_result(folder)
    with pytest.raises(qhl.InputError, match="holds no result"):
        qhl.read_result(tmp_path)


def test_a_prediction_follows_the_steps_with_honest_errors():
    rho, expected = oracles.density(PROBE).full(), []
    observable = (oracles.operator("Y0 Z1", 2) + 0.5 * oracles.operator("X1", 2)).full()
    for time in MADE.midpoints:
        gate = oracles.step_unitary(TRUTH, 2, time, 0.25, "trotter1")
        rho = gate @ rho @ gate.conj().T
        expected.append(np.trace(observable @ rho).real)
    means, stderr = fitted().predict(
        PROBE, SparsePauliOp(["ZY", "XI"], [1, 0.5]), MADE.record_times
    )
    assert np.abs((means - expected) / stderr).max() < 3.5
    assert stderr.max() < 0.06
    assert fitted().predict(PROBE, "X0", 0.0) == (pytest.approx(1), pytest.approx(0, abs=1e-9))
    with pytest.raises(qhl.InputError, match="outside the measured window"):
        fitted().predict(PROBE, "Z0", [4])


def test_a_prediction_and_the_export_agree_with_qutip_under_continuous_evolution():
    result, times = fitted(evolution="continuous", shots=200_000), [0, 0.37, 1.9, 3]
    expected = oracles.master_equation(TRUTH, (0, 0), PROBE, times[1:], ["Y0 Z1"])[:, 0]
    means, stderr = result.predict(PROBE, "Y0 Z1", times)
    assert np.abs((means[1:] - expected) / stderr[1:]).max() < 3.5
    hamiltonian, jumps = result.to_qutip()
    solved = qutip.mesolve(
        hamiltonian, oracles.density(PROBE), times, jumps, e_ops=[oracles.operator("Y0 Z1", 2)]
    )
    assert (jumps, solved.expect[0]) == ([], pytest.approx(means, abs=0.002))


def test_constants_predict_past_the_window_and_in_a_long_chain():
    drive = qhl.chain(13, {"X": 1.0, "ZZ": 0.3})
    made = qhl.Experiment(
        13,
        drive,
        constant=["X6"],
        duration=0.6,
        steps=3,
        gamma=0.5,
        backend="model",
        method="smooth",
        probes=qhl.ProbeDesign(count=3),
        shots=300,
    )
    result, circuit = qhl.run(made), QuantumCircuit(13)
    for _ in range(6):
        for qubit in range(13):
            circuit.rx(0.4 * result.at(0.1)[f"X{qubit}"], qubit)
        for qubit in range(12):
            circuit.rzz(0.12, qubit, qubit + 1)
    expected = Statevector(circuit).expectation_value(SparsePauliOp("Z"), [6]).real
    mean, stderr = result.predict("0" * 13, "Z6", 1.2)
    assert mean == pytest.approx(expected, abs=stderr / 3)


@cache
def noisy_circuit():
    step = QuantumCircuit(2)
    step.rx(0.9, 0)
    step.cx(0, 1)
    made = qhl.Experiment(
        2, step=step, steps=8, planted={"Y1": 0.1}, learn_noise=True, backend="model"
    )
    noise = Noise(
        {on("relaxation", 0): 0.08, on("pair_depolarizing", 0, 1): 0.05, on("direct_loss", 1): 0.1}
    )
    return step, qhl.fit(
        sample_shots(made, qhl.choose_probes(made), 4000, np.random.SeedSequence(0), noise), made
    )


def test_the_aer_noise_model_and_the_jump_operators_carry_what_was_learned():
    step, result = noisy_circuit()
    circuit, rho = QuantumCircuit(2), oracles.density("Z0- Z1+").full()
    circuit.x(0)
    lowering = [
        np.kron(k, np.eye(2))
        for k in ([[1, 0], [0, np.exp(-0.04)]], [[0, np.sqrt(1 - np.exp(-0.08))], [0, 0]])
    ]
    gate = (-0.1j * oracles.operator("Y1", 2)).expm().full() @ Operator(step).reverse_qargs().data
    for _ in range(4):
        circuit.unitary(Operator(step), [0, 1], label="step")
        rho = np.exp(-0.05) * gate @ rho @ gate.conj().T + (1 - np.exp(-0.05)) * np.eye(4) / 4
        rho = sum(k @ rho @ k.T for k in lowering)
    saving = circuit.copy()
    saving.save_density_matrix()
    simulator = AerSimulator(method="density_matrix", noise_model=result.to_noise_model())
    found = simulator.run(saving).result().data()["density_matrix"].reverse_qargs().data
    assert found == pytest.approx(rho, abs=0.025)
    hamiltonian, jumps = result.to_qutip()
    solved = qutip.mesolve(
        hamiltonian, oracles.density("Z0- Z1+"), range(5), jumps, options={"max_step": 0.05}
    )
    assert solved.states[-1].full() == pytest.approx(rho, abs=0.06)
    closed = qutip.mesolve(
        hamiltonian, oracles.density("Z0- Z1+"), range(5), e_ops=[oracles.operator("X1", 2)]
    )
    assert closed.expect[0] == pytest.approx(
        result.predict("Z0- Z1+", "X1", range(5))[0], abs=0.005
    )
    idle = QuantumCircuit(2)
    idle.measure_all()
    counts = simulator.run(idle, shots=4000, seed_simulator=0).result().get_counts()
    assert counts["10"] / 4000 == pytest.approx(0.05, abs=0.02)


def test_a_comparison_finds_a_distortion_of_zero_mean_and_nothing_else():
    same = qhl.compare(fitted(), fitted(seed=1, steps=15))
    assert (same.significant_terms, same.warnings) == ((), ())
    distorted = qhl.run(replace(MADE, planted={"Z0": 0.1, "X0": "0.12*cos(2*pi*t/3)"}, seed=2))
    found = qhl.compare(fitted(), distorted)
    assert found.significant_terms == ("X0",)
    assert abs(found.changes[0].change) < 3 * found.changes[0].stderr
    assert found.values[0] == pytest.approx(0.12 * np.cos(2 * np.pi * found.times / 3), abs=0.08)
    assert len(found.plot().axes) == 2
    with pytest.raises(qhl.InputError, match="no learned term in common"):
        qhl.compare(fitted(), qhl.run(replace(MADE, learn=[], constant=["X1"], planted={})))


def test_the_report_fits_what_was_learned(tmp_path):
    settings = {"duration": 3, "steps": 10, "gamma": 0.6, "backend": "model", "shots": 200}
    both = qhl.Experiment(2, {"X0": 1, "X1": 1}, learn=["X0"], constant=["X1", "Z0"], **settings)
    result = qhl.run(both, tmp_path / "both")
    forest, curve = result.plot_differences().axes
    assert [label.get_text() for label in forest.get_yticklabels()] == ["X1", "Z0"]
    assert curve.lines[0].get_ydata() == pytest.approx(result.values[0] - 1)
    page = (tmp_path / "both" / "report.html").read_text()
    assert all(part in page for part in ("Constants", "Functions of time", "qubit graph"))
    alone = qhl.run(qhl.Experiment(1, {"X0": 1}, **settings), tmp_path / "alone")
    assert len(alone.plot_residuals().axes) == 2
    page = (tmp_path / "alone" / "report.html").read_text()
    assert not any(part in page for part in ("Constants", "qubit graph"))


def test_residuals_of_a_true_model_stay_in_their_expected_range():
    from qhl.records.residuals import expected_ranges, misfits

    settings = {"duration": 6, "steps": 20, "gamma": 2.0, "backend": "model", "shots": 500}
    made = qhl.Experiment(2, {"X0": 0.3, "X1": 1}, probes=qhl.ProbeDesign(count=30), **settings)
    exact, outside = exact_records(made), []
    for seed in range(15):
        records = averaged(replace(made, probes=qhl.choose_probes(made)), seed=seed)
        means = np.array(list(misfits(records, exact.z)["probe"].values()))
        low, high = expected_ranges(records, exact.z, 0.84)["probe"]
        outside.append((means < low) | (means > high))
    assert 0 < np.mean(outside) < 0.04


def test_a_stored_run_with_no_echo_does_not_blame_a_hidden_coupling_on_its_readout():
    result = qhl.fit(FIXTURES.parents[1] / "notebooks" / "data" / "simulated-run")
    assert result.suggested_terms[0] == "Z0 Z1"
    assert any("nor a calibration for Z0 Z1" in warning for warning in result.warnings)
