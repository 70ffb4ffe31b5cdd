from dataclasses import replace
from functools import cache
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZZGate
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime.utils import validate_isa_circuits

import qhl
from qhl.backends.fake import fake_backend, fake_source, live_backend
from qhl.circuits.chip import describe_chip
from qhl.circuits.compiler import compile_experiment
from qhl.circuits.costs import MAX_EXECUTIONS, circuit_costs, shots_per_job
from qhl.circuits.timing import circuit_seconds
from qhl.dynamics.simulation import exact_expectations
from qhl.model.measurement import step_strengths
from tests.oracles import LOPSIDED, PROBES

ROOT = Path(__file__).parents[1]
BASE = qhl.Experiment(3, LOPSIDED, duration=1.2, steps=3, gamma=(0.4, 0.7, 1.1), probes=PROBES)


@cache
def chip(name):
    if name != "fractional":
        return describe_chip(
            live_backend("fake_kingston") if name == "live" else fake_backend(f"fake_{name}")
        )
    line = [pair for qubit in range(7) for pair in ((qubit, qubit + 1), (qubit + 1, qubit))]
    backend = GenericBackendV2(8, ["cz", "rz", "sx", "x"], coupling_map=line, seed=1)
    backend.target.add_instruction(RZZGate(Parameter("angle")), dict.fromkeys(line))
    return describe_chip(backend)


def chain(qubits, **settings):
    settings = {"duration": 1.2, "steps": 3, "gamma": 0.5, "final": "weak"} | settings
    return qhl.Experiment(qubits, qhl.chain(qubits, {"X": "1 + t", "YY": -0.5}), **settings)


def ideal_means(compiled, probe):
    """Each bit's exact mean outcome on Aer, with no noise."""
    total = 0
    for pub in compiled.probes:
        circuit = pub.circuit.assign_parameters(pub.values[probe])
        working = [i for i in circuit.data if i.name not in ("barrier", "delay")]
        place = {q: n for n, q in enumerate(dict.fromkeys(q for i in working for q in i.qubits))}
        exact = QuantumCircuit(len(place))
        for instruction in working:
            on = [place[qubit] for qubit in instruction.qubits]
            if instruction.clbits:
                label = str(circuit.find_bit(instruction.clbits[0]).index)
                exact.save_expectation_value(SparsePauliOp("Z"), on, label=label)
            if "reset" in instruction.name:
                exact.reset(on)
            elif not instruction.clbits:
                exact.append(instruction.operation, on)
        data = AerSimulator(method="density_matrix").run(exact, shots=1).result().data()
        total += np.array([data.get(str(bit), 0.0) for bit in range(circuit.num_clbits)])
    return total


@pytest.mark.parametrize(
    ("device", "made"),
    [
        ("kingston", BASE),
        ("live", BASE),
        ("live", chain(4)),
        ("cairo", BASE),
        ("boston", replace(BASE, evolution="trotter2", gamma=(0.4, 0, 1.1))),
        ("sherbrooke", replace(BASE, mode="projective")),
        ("fez", chain(4)),
        ("fez", replace(BASE, hamiltonian=qhl.ring(3, {"X": 1, "ZY": 0.7}))),
        ("fez", replace(BASE, device=qhl.DeviceOptions(system=(0, 4, 2), ancillas=(1, 5, 3)))),
        ("fractional", replace(BASE, hamiltonian={"X0": 1, "Z0 Y1": -1.7, "X1 X2": 3, "Z1 Z2": 5})),
    ],
)
def test_compiled_and_logical_circuits_give_the_same_ideal_records(device, made):
    compiled = compile_experiment(made, chip(device))
    bound = [pub.circuit.assign_parameters(pub.values[0]) for pub in compiled.pubs]
    validate_isa_circuits(bound, chip(device).target)
    assert ("rzz" in bound[0].count_ops()) == (device in ("fractional", "live"))
    expected = exact_expectations(made, qhl.choose_probes(made)[1:2])[0] * step_strengths(made)
    assert ideal_means(compiled, 1) == pytest.approx(expected.ravel(), abs=1e-9)


def test_the_reset_free_measurement_gives_the_same_shots():
    made = chain(
        3, gamma=1.5, probes=PROBES[:1], device=qhl.DeviceOptions(reset=False, effects=False)
    )
    made = replace(made, device=replace(made.device, system=(0, 2, 4), ancillas=(1, 3, 5)))
    line = chip("fractional")
    perfect = replace(
        line, t1=line.t1 * np.inf, readout={k: 0 * v for k, v in line.readout.items()}
    )
    compiled = compile_experiment(
        replace(made, device=replace(made.device, calibration=False)), perfect
    )
    assert "reset" not in compiled.probes[0].circuit.count_ops()
    shots = fake_source(compiled).draw(3000, np.random.SeedSequence(0), lambda _: None).data
    moments = []
    for data in (shots, qhl.simulate(made, backend="model", shots=100_000)):
        outcomes = np.insert(1 - 2.0 * data.bits(0).reshape(data.total, -1), 0, 1, axis=1)
        moments.append(outcomes.T @ outcomes / data.total)
    assert np.abs(moments[0] - moments[1]).max() < 4.5 / np.sqrt(3000)


@pytest.mark.parametrize(
    ("device", "qubits", "gates"),
    [("fez", 3, 7), ("fez", 4, 16), ("kingston", 6, 26), ("miami", 5, 18)],
)
def test_chains_take_the_known_number_of_gates_on_working_qubits(device, qubits, gates):
    compiled = compile_experiment(chain(qubits), chip(device))
    assert circuit_costs(compiled)["two-qubit gates per step"] == gates
    assert nx.is_connected(chip(device).couplers.subgraph(compiled.wiring.placement.qubits))


def test_dead_qubits_and_couplers_are_left_out():
    kingston = chip("kingston")
    without_t1 = [q for q, p in enumerate(kingston.target.qubit_properties) if p.t1 is None]
    dead = [pair for pair, entry in kingston.target["cz"].items() if entry.error > 0.9]
    assert without_t1
    assert dead
    assert not set(without_t1) & set(kingston.couplers)
    assert not any(kingston.couplers.has_edge(*pair) for pair in dead)
    assert (kingston.t2 <= 2 * kingston.t1).all()
    with pytest.raises(qhl.InputError, match="is not working"):
        compile_experiment(chain(1, device=qhl.DeviceOptions(system=without_t1[:1])), kingston)


def test_fast_readout_is_used_where_offered_and_no_reset_where_there_is_none():
    boston, miami = (
        compile_experiment(BASE, chip(n)).probes[0].circuit for n in ("boston", "miami")
    )
    assert [boston.count_ops()[name] for name in ("measure_2", "reset_2", "measure")] == [6, 9, 3]
    assert "reset" not in miami.count_ops()


def test_small_angles_survive():
    made = qhl.Experiment(2, {"X0": 1e-6, "Y0 Y1": 1e-6}, duration=3, steps=3, gamma=0)
    made = replace(made, probes=["Z0+ Z1+", "Y0+ Z1+", "X0+ Y1+"])
    compiled = compile_experiment(made, chip("fez"))
    assert [ideal_means(compiled, p)[4] for p in (1, 2)] == pytest.approx([6e-6, -6e-6], rel=1e-3)


def test_a_pass_manager_may_compile_but_not_move_ancillas():
    backend = fake_backend("fake_fez")
    manager = generate_preset_pass_manager(1, backend, seed_transpiler=1)
    compiled = compile_experiment(chain(2), chip("fez"), pass_manager=manager)
    expected = exact_expectations(chain(2), qhl.choose_probes(chain(2))[:1]) * step_strengths(
        chain(2)
    )
    assert ideal_means(compiled, 0) == pytest.approx(expected.ravel(), abs=1e-9)
    with pytest.raises(qhl.InputError, match="moves measured qubits"):
        compile_experiment(chain(5), chip("fez"), pass_manager=manager)


def test_jobs_stay_within_ibms_limits():
    compiled = compile_experiment(
        chain(2, shots=10**8, probes=qhl.ProbeDesign(count=200)), chip("fez")
    )
    assert 0 < shots_per_job(compiled) * 206 <= MAX_EXECUTIONS


def test_a_fake_device_recovers_planted_errors_and_resumes(tmp_path):
    made = qhl.Experiment(
        2, {"X0": 1, "X1": 0.7, "Y0 Y1": 0.5}, planted={"X1": 0.1, "Z0": -0.1}, duration=3, steps=8,
        constant=["X0", "X1", "Y0 Y1", "Z0", "Z0 Z1"], gamma=0.6, backend="fake_fez", shots=500,
        probes=qhl.ProbeDesign(count=10), device=qhl.DeviceOptions(shots_per_job=450),
    )  # fmt: skip
    result = qhl.run(made, tmp_path)
    assert (result.method, result.significant_terms, result.warnings) == (
        "trajectory",
        ("X1", "Z0"),
        (),
    )
    assert "relaxation" in (tmp_path / "report.html").read_text()
    (tmp_path / "shots" / "batch-0001.npz").unlink()
    assert np.array_equal(qhl.run(made, tmp_path).values, result.values)
    calibrated = qhl.fit(tmp_path, replace(made, learn_noise=False))
    assert calibrated.values == pytest.approx(result.values, abs=0.03)


def test_plan_shows_a_devices_cost():
    plan = qhl.plan(chain(2, backend="fake_kingston", steps=10, shots=1000))
    seconds = 2 + 24_000 * (255e-6 + plan.cost["duration, µs"] * 1e-6)
    assert plan.cost["QPU seconds, estimated"] == pytest.approx(seconds, rel=0.03)
    assert plan.cost["duration, µs"] == pytest.approx(11 * 1.8 + 10 * 0.3, rel=0.1)
    assert "T2" in str(plan)


def test_a_sampler_on_a_coupled_backend_gets_compiled_circuits():
    backend = GenericBackendV2(4, coupling_map=[[0, 1], [1, 2], [2, 3]], seed=1)
    made = chain(1, steps=6, constant=["X0"], shots=300, probes=["Y0+", "Z0+"])
    result = qhl.run(made, sampler=BackendSamplerV2(backend=backend))
    assert "physical qubits" in result.provenance
    assert result.differences[0].difference == pytest.approx(0, abs=0.1)


def test_an_unknown_samplers_lost_job_is_not_repeated_unasked(tmp_path):
    class Flaky(BaseSamplerV2):
        calls = 0

        def run(self, pubs, *, shots=None):
            Flaky.calls += 1
            if Flaky.calls == 1:
                raise KeyboardInterrupt
            return SamplerV2(seed=1).run(pubs, shots=shots)

    made = chain(1, shots=50)
    with pytest.raises(KeyboardInterrupt):
        qhl.run(made, tmp_path, sampler=Flaky())
    with pytest.raises(qhl.QhlError, match="never came back"):
        qhl.run(made, tmp_path, sampler=Flaky())
    (tmp_path / "sampler-was-running").unlink()
    qhl.run(made, tmp_path, sampler=Flaky())
    assert Flaky.calls == 2


def test_the_users_own_step_is_learned_and_stored(tmp_path):
    def step(k):
        circuit = QuantumCircuit(1)
        circuit.rx(2 * 0.25 * (0.5 + 0.1 * k), 0)
        circuit.delay(100, 0, unit="ns")
        return circuit

    made = qhl.Experiment(1, learn=["X0"], step=step, duration=2, steps=8, gamma=0.6, shots=300)
    result = qhl.run(made, tmp_path)
    assert result.values[0] == pytest.approx(0.5 + 0.1 * np.arange(1, 9), abs=0.05)
    stored = qhl.read_experiment(tmp_path / "experiment.toml")
    assert qhl.build_circuits(stored) == qhl.build_circuits(made)
    assert np.array_equal(qhl.run(made, tmp_path).values, result.values)


def test_the_example_steps_compile_gate_for_gate():
    made = replace(
        qhl.read_experiment(ROOT / "experiments" / "own-step.toml"), steps=3, final="weak"
    )
    compiled = compile_experiment(made, chip("kingston"))
    assert circuit_costs(compiled)["two-qubit gates per step"] == 4
    expected = exact_expectations(made, qhl.choose_probes(made)[:1]) * step_strengths(made)
    assert ideal_means(compiled, 0) == pytest.approx(expected.ravel(), abs=1e-9)
    idle = replace(
        made, step=(ROOT / "circuits" / "idle.qasm").read_text(), gamma=0, final="projective"
    )
    circuit = compile_experiment(idle, chip("kingston")).probes[0].circuit
    assert circuit_seconds(circuit, chip("kingston")) == pytest.approx(6e-6 + 2.28e-6, rel=0.03)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("OPENQASM 3; qubit[1] q; h q[0", "not OpenQASM 3"),
        ("OPENQASM 3; qubit[2] q;", "has 2 qubits, not 1"),
        ("OPENQASM 3; qubit[1] q; bit b; b = measure q[0];", "only evolve"),
        ("OPENQASM 3; input float x; qubit[1] q; U(x, 0, 0) q[0];", "its input 'x'"),
        (lambda k: 3, "must be a QuantumCircuit"),
    ],
)
def test_a_bad_step_is_named(step, message):
    with pytest.raises(qhl.InputError, match=message):
        qhl.build_circuits(chain(1, step=step))
