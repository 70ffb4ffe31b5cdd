"""What was written is what runs."""

import multiprocessing
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, qasm3
from qiskit.circuit import AnnotatedOperation, Delay, Gate, InverseModifier, Parameter
from qiskit.circuit import library as lib
from qiskit.exceptions import QiskitError
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, SparsePauliOp, random_clifford, random_unitary
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, pauli_error
from qiskit_aer.noise.passes import RelaxationNoisePass
from qiskit_aer.primitives import SamplerV2

import qhl
from qhl.backends.samplers import sampler_source
from qhl.backends.seeding import check_independent
from qhl.circuits.chip import describe_chip
from qhl.circuits.compiler import compile_experiment
from qhl.circuits.experiment import circuit_bodies
from qhl.circuits.physical import Wiring, apply_step
from qhl.circuits.placement import Placement
from qhl.circuits.step_text import with_step_text
from qhl.circuits.steps import evolution_steps
from qhl.circuits.translation import translated
from qhl.gates.standard import STANDARD_GATES, as_circuit

HEADER = 'OPENQASM 3.0;\ninclude "stdgates.inc";\n'
SMALL_GATES = sorted(name for name, gate in STANDARD_GATES.items() if gate.num_qubits in (1, 2))
TIME = Parameter("time")


def own(step, qubits=1, **changes):
    fixed = {"duration": 1, "steps": 2, "gamma": 0, "probes": ["0" * qubits], "shots": 20}
    return qhl.Experiment(qubits, constant=["X0"], step=step, **fixed | changes)


def program(body, qubits=1):
    return f"{HEADER}qubit[{qubits}] q;\n{body}"


def circuit_of(*gates, qubits=1):
    return as_circuit([(gate, list(on) or [0]) for gate, *on in gates], qubits)


def listed(step, qubits=1, index=0):
    gates = evolution_steps(own(step, qubits))[index].gates
    return [(gate.name, *gate.params, *on) for gate, on in gates]


def unitary(step, qubits):
    return Operator(as_circuit(evolution_steps(own(step, qubits))[0].gates, qubits))


@cache
def line_chip(gates=("id", "cz", "rz", "sx", "x"), rzz=False):
    line = [pair for qubit in range(4) for pair in ((qubit, qubit + 1), (qubit + 1, qubit))]
    backend = GenericBackendV2(5, list(gates), coupling_map=line, seed=1)
    if rzz:
        backend.target.add_instruction(lib.RZZGate(Parameter("angle")), dict.fromkeys(line))
    return describe_chip(backend)


@st.composite
def standard_gate(draw):
    gate = STANDARD_GATES[draw(st.sampled_from(SMALL_GATES))]
    angle = st.floats(-30, 30) | st.integers(-9, 9).map(lambda turns: turns * np.pi / 2)
    made = gate.base_class(*(draw(angle) for _ in gate.params))
    return made, *draw(st.permutations(range(3)))[: gate.num_qubits]


@settings(max_examples=20)
@given(st.lists(standard_gate(), min_size=3, max_size=7), st.booleans(), st.booleans())
def test_any_step_has_the_unitary_that_was_written(gates, rzz, resets):
    circuit = circuit_of(*gates, qubits=3)
    lines = [
        f"{gate.name}({', '.join(map(repr, gate.params))}) {', '.join(f'q[{q}]' for q in on)};"
        for gate, *on in gates
    ]
    written = Operator(circuit)
    for step in (
        circuit,
        program("\n".join(lines), 3),
        qasm3.dumps(circuit, disable_constants=True),
    ):
        made = own(step, 3, steps=1)
        [logical] = circuit_bodies(made)
        assert Operator(logical.remove_final_measurements(inplace=False)).equiv(written)
    chip = line_chip(rzz=rzz)
    for placement in (Placement((0, 1, 2), (None,) * 3), Placement((0, 2, 4), (1, 3, None))):
        physical = QuantumCircuit(5)
        physical.barrier()
        apply_step(physical, evolution_steps(made)[0], Wiring(chip, placement, resets, True))
        [native] = translated(
            [physical], chip.target, initial_layout=list(range(5)), routing_method="none"
        )
        # The states in which every other qubit is 0.
        rows = [sum((n >> q & 1) << at for q, at in enumerate(placement.system)) for n in range(8)]
        assert Operator(Operator(native).data[np.ix_(rows, rows)]).equiv(written, atol=1e-6)


@pytest.mark.parametrize("name", sorted(set(STANDARD_GATES) - {"global_phase"}))
def test_every_standard_gate_works_also_inverted_and_controlled(name):
    count = STANDARD_GATES[name].num_qubits
    angles = [7.3, -0.4, 2.9, 1.1][: len(STANDARD_GATES[name].params)]
    gate = STANDARD_GATES[name].base_class(*angles)
    assert unitary(circuit_of((gate, *range(count)), qubits=count), count).equiv(gate)
    operands = ", ".join(f"q[{q}]" for q in [count, *range(count)])
    text = program(f"ctrl @ inv @ {name}({', '.join(map(str, angles))}) {operands};", count + 1)
    expected = np.kron(np.diag([1, 0]), np.eye(2**count))
    expected = expected + np.kron(np.diag([0, 1]), Operator(gate).adjoint().data)
    assert unitary(text, count + 1).equiv(expected)


def test_a_defined_gates_arguments_keep_their_order():
    text = program("""
        input float time;
        gate inner(z, a) b { rx(z) b; rz(a) b; }
        gate outer(time, a, unused) s, r { inner(a, time / 2) r; inv @ inner(time, a) s; }
        outer(1, time, 9) q[0], q[1];""", 2)  # fmt: skip
    assert listed(text, 2, index=1) == [
        ("rx", 0.75, 1), ("rz", 0.5, 1), ("rz", -0.75, 0), ("rx", -1.0, 0),
    ]  # fmt: skip


def test_the_tenth_argument_does_not_come_before_the_second():
    angles = [Parameter(f"p{number}") for number in range(11)]
    names = ", ".join(angle.name for angle in angles)
    body = " ".join(f"ry({angle.name}) a;" for angle in angles)
    text = program(f"gate many({names}) a {{ {body} }} many({str(list(range(11)))[1:-1]}) q;")
    assert listed(text) == [("ry", number, 0) for number in range(11)]


def test_modifiers_keep_a_defined_gates_phase_and_its_repeats():
    text = "gate g(z, a) b { gphase(z); ry(a) b; } negctrl @ pow(-2) @ g(0.3, 0.7) q[1], q[0];"
    twice = np.exp(-0.6j) * lib.RYGate(-1.4).to_matrix()
    expected = np.kron(np.diag([1, 0]), twice) + np.kron(np.diag([0, 1]), np.eye(2))
    assert unitary(program(text, 2), 2).equiv(expected)
    assert listed(program("pow(2) @ x q;")) == [("x", 0)] * 2
    root = program("gate g a { h a; s a; } pow(0.5) @ g q; pow(0.5) @ g q;")
    assert unitary(root, 1).equiv(circuit_of([lib.HGate()], [lib.SGate()]))


def test_qubits_can_be_named_in_every_way():
    text = """qubit a; qubit[3] b; bit[2] unused; const int last = -1;
        let both = b[{2, 0}] ++ b[1:1]; x both; cx a, b[0:2:2]; h b[last];"""
    assert listed(HEADER + text, 4) == [
        ("x", 3), ("x", 1), ("x", 2), ("cx", 0, 1), ("cx", 0, 3), ("h", 3),
    ]  # fmt: skip
    assert listed(HEADER + "// not $7\ncz $1, $0;", 2) == [("cz", 1, 0)]


@pytest.mark.parametrize(
    ("definition", "expected"),
    [
        ("", ["rzz"]),
        ("gate rzz(t) a, b { cx a, b; rz(t) b; cx a, b; }", ["rzz"]),
        ("gate rzz(t) a, b { cx b, a; p(t) a; cx b, a; }", ["rzz"]),
        ("gate rzz(t) a, b { cx a, b; rz(2 * t) b; cx a, b; }", ["cx", "rz", "cx"]),
        ("gate rzz(t) a, b { rzz(t) a, b; delay[9ns] a; }", ["rzz", "delay"]),
    ],
)  # fmt: skip
def test_rzz_is_native_unless_the_file_means_something_else(definition, expected):
    text = program(f"{definition} rzz(0.3) q[0], q[1];", 2)
    assert [name for name, *_ in listed(text, 2)] == expected
    compiled = compile_experiment(own(text, 2), line_chip(rzz=True))
    assert compiled.probes[0].circuit.count_ops().get("rzz", 0) == 2 * expected.count("rzz")


def test_a_redefined_standard_gate_keeps_its_phase_under_a_control():
    text = program("gate rz(t) a { p(t) a; } ctrl @ rz(0.9) q[0], q[1];", 2)
    assert unitary(text, 2).equiv(lib.CPhaseGate(0.9))


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_a_circuits_gates_mean_their_definitions_whatever_their_names():
    impostor = QuantumCircuit(2, name="rzz")
    impostor.ry(0.4, 1)
    for gate in (
        impostor.to_gate(),
        lib.UnitaryGate(random_unitary(4, seed=1)),
        lib.CXGate(ctrl_state=0),
        random_clifford(2, seed=1),
        AnnotatedOperation(lib.CSGate(), InverseModifier()),
        lib.PauliEvolutionGate(SparsePauliOp("XY"), 0.3),
    ):
        circuit = circuit_of((gate, 1, 0), qubits=2)
        assert unitary(circuit, 2).equiv(circuit)


@pytest.mark.parametrize(
    "angle",
    [
        0.5 * np.cos(TIME),
        np.exp(-TIME) * Parameter("k") ** 2 / Parameter("step_length"),
        abs(TIME - 1).arcsin() + TIME.sign(),
        2 / (-TIME * TIME),  # which Qiskit prints as 2/-time*time
        TIME.conjugate(),
    ],
    ids=str,
)
def test_formulas_in_a_circuit_have_their_values_at_each_step(angle):
    inner = QuantumCircuit(1)
    inner.rx(angle, 0)
    for index, time in enumerate((0.25, 0.75)):
        inputs = {"time": time, "k": index + 1, "step_length": 0.5}
        value = angle.bind_all({p: inputs[p.name] for p in angle.parameters})
        for step in (inner, circuit_of([inner.to_gate()])):
            assert listed(step, index=index) == [("rx", pytest.approx(value, rel=1e-12), 0)]


def test_formulas_in_a_file_do_too():
    text = """input int k; input float time; const float rate = 3; const duration gap = 20ns;
        rx(cos(pi * time) ** 2 + rate / 2) q; delay[k * gap + 1us] q; delay[16dt * k] q;"""
    assert listed(program(text), index=1) == [
        ("rx", pytest.approx(2.0), 0), ("delay", pytest.approx(1.04e-6), 0), ("delay", 32, 0),
    ]  # fmt: skip


def test_a_function_may_reuse_one_circuit():
    growing = QuantumCircuit(1)

    def step(_):
        growing.x(0)
        return growing

    assert [len(entry.gates) for entry in evolution_steps(own(step))] == [1, 2]


def drawn(experiment, sampler, shots, seed=0):
    source = sampler_source(experiment, sampler)
    return source.draw(shots, np.random.SeedSequence(seed), lambda _: None).data


def flipping(gate, qubits=1):
    """Each `gate` also flips its first qubit, for certain."""
    noise = NoiseModel(["id", "rz", "sx", "x", "cx"])
    noise.add_all_qubit_quantum_error(pauli_error([("X".rjust(qubits, "I"), 1)]), gate)
    return noise


def noisy_bits(made, noise, through):
    if through == "noise_model":
        return qhl.simulate(made, noise_model=noise).bits(0)
    return drawn(made, BackendSamplerV2(backend=AerSimulator(noise_model=noise)), 5).bits(0)


@pytest.mark.parametrize("through", ["noise_model", "sampler"])
@pytest.mark.parametrize(
    ("call", "gate", "records"),
    [
        ("id q", lib.IGate(), [0, 1, 0]),
        ("y q", lib.YGate(), [1, 1, 1]),
        ("s q", lib.SGate(), [0, 1, 0]),
        ("rx(2 * pi) q", lib.RXGate(2 * np.pi), [0, 1, 0]),
        ("swap q[0], q[1]", lib.SwapGate(), [1, 0, 0]),
    ],
    ids=["id", "y", "s", "rx", "swap"],
)
def test_each_gate_of_each_step_gets_its_own_error(call, gate, records, through):
    count = gate.num_qubits
    for step in (program(call + ";", count), circuit_of((gate, *range(count)), qubits=count)):
        made = own(step, count, probes=["1".rjust(count, "0")], mode="projective", steps=3)
        assert (noisy_bits(made, flipping(gate.name, count), through)[..., 0] == records).all()


@pytest.mark.parametrize("through", ["noise_model", "sampler"])
@pytest.mark.parametrize("step", [program("rx(pi) q;"), None])
def test_the_first_step_is_not_merged_into_the_probe(step, through):
    made = own(step, hamiltonian={} if step else {"X0": np.pi}, probes=["Z0-"], mode="projective")
    assert (noisy_bits(made, flipping("rx"), through) == 1).all()


def test_the_last_gate_is_not_merged_into_the_measurement():
    [body] = circuit_bodies(own(program("sx q;"), gamma=1, final="weak"))
    [native] = translated([body], ["ecr", "rz", "sx", "x"])
    on_system = [i.name for i in native.data if native.qubits[0] in i.qubits]
    assert on_system[:3] == ["barrier", "sx", "barrier"]


def test_id_and_full_turns_reach_a_device():
    chip = line_chip(("id", "cz", "rz", "rx", "sx", "x"))
    compiled = compile_experiment(own(program("id q; id q; rx(2 * pi) q;"), gamma=1), chip)
    counts = compiled.probes[0].circuit.count_ops()
    assert counts.get("id") == 4
    assert sum(i.params == [2 * np.pi] for i in compiled.probes[0].circuit.data) == 2


def test_id_is_refused_by_a_backend_without_one():
    [body] = circuit_bodies(own(program("id q;")))
    with pytest.raises(qhl.InputError, match="write a delay"):
        translated([body], line_chip(("cz", "rz", "sx", "x")).target)


def test_delays_in_seconds_and_in_ticks_add_up():
    step = QuantumCircuit(1)
    step.delay(200, 0, "ns")
    step.delay(160, 0)
    step.delay(32 * Parameter("k"), 0)
    assert qhl.simulate(own(step), noise_model=NoiseModel()).total == 20
    chip = line_chip()
    circuit = compile_experiment(own(step), chip).probes[0].circuit
    ticks = sum(i.operation.duration for i in circuit.data if i.name == "delay")
    assert ticks == pytest.approx(2 * (200e-9 / chip.target.dt + 160) + 96, abs=2)


FIRST_RELEASE = f"""{HEADER}input float[64] time;
gate rzz(p0) _gate_q_0, _gate_q_1 {{
  cx _gate_q_0, _gate_q_1;
  rz(p0) _gate_q_1;
  cx _gate_q_0, _gate_q_1;
}}
qubit[2] q;
U(0.0, 0.0, 1.5707963267948966) q[0];
rzz(2*time) q[0], q[1];
delay[1.5e-06s] q[1];
"""
FIRST_CIRCUIT = circuit_of((lib.SGate(), 0), (lib.RZZGate(2 * TIME), 0, 1), qubits=2)
FIRST_CIRCUIT.delay(1.5, 1, "us")


def test_the_first_releases_text_is_read_and_recognised():
    assert listed(FIRST_RELEASE, 2) == [
        ("u", 0, 0, np.pi / 2, 0), ("rzz", 0.5, 0, 1), ("delay", 1.5e-6, 1),
    ]  # fmt: skip
    assert with_step_text(own(FIRST_CIRCUIT, 2), FIRST_RELEASE).step == FIRST_RELEASE
    other = FIRST_RELEASE.replace("2*time", "3*time")
    assert with_step_text(own(FIRST_CIRCUIT, 2), other).step != other


def test_a_run_of_the_first_release_resumes_from_its_circuit(tmp_path):
    made = own(FIRST_RELEASE, 2, gamma=1, steps=3, probes=["Y0+ Z1+", "Z0+ X1+"])
    qhl.submit(made, tmp_path)
    qhl.submit(replace(made, step=FIRST_CIRCUIT), tmp_path, shots=30)
    assert qhl.read_data(tmp_path).total == 60


def raising(_):
    QuantumCircuit(1).x(3)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (circuit_of([Gate("kick", 1, [])]), "'kick' has no definition"),
        (circuit_of([lib.RXGate(Parameter("t"))]), "its input 't' is not one of time"),
        (circuit_of([lib.RXGate((TIME - 0.5).log())]), "no valid value at k = 1"),
        (circuit_of([lib.Initialize("+")]), "holds 'reset'"),
        (raising, "failed at k = 1: CircuitError"),
        ([program("x q;")] * 3, "lists 3 circuits for 2 steps"),
        (program("rx(1/2 * pi) q;"), r"line 4: .* write 1\.0/2"),
        (program("rx(2^3) q;"), r"\^ is not arithmetic"),
        (program("rx(1.0 / 0) q;"), "no finite, real value"),
        (program("rx(theta) q;"), "'theta' is not declared"),
        (program("rx q;"), "rx takes 1 angle, not 0"),
        (program("cx q[0];"), "cx acts on 2 qubits, not 1"),
        (program("cx q[0], q[0];"), "same qubit twice"),
        (program("x q[1];"), "index 1 is outside"),
        (program("rzzz(1) q;"), "did you mean 'rzz'"),
        (program("gate g a { g a; } g q;"), "in gate g: the gate 'g' is not defined"),
        (program("delay[1.5dt] q;"), "whole number"),
        (program("delay[5] q;"), "needs a unit|not OpenQASM"),
        (program("pow(1e12) @ x q;"), "more than 100,000 gates"),
        (program("for int i in [0:2] { x q; }"), "holds 'for'"),
        (program("x q\nx q;"), "not OpenQASM 3: line 5"),
    ],
    ids=lambda value: value if isinstance(value, str) and "OPENQASM" not in value else "",
)
def test_a_step_that_cannot_run_is_named(step, message):
    with pytest.raises(qhl.InputError, match=rf"^time\.step: .*({message})"):
        qhl.build_circuits(own(step))


def test_an_operators_parameters_are_time_and_the_experiments_own():
    t, size = Parameter("t"), Parameter("J")
    operator = SparsePauliOp(["X", "Z", "X"], np.array([2 * t, size * t.cos(), 1], dtype=object))
    timing = {"duration": 1, "steps": 2, "gamma": 1}
    made = qhl.Experiment(1, operator, parameters={"J": 3}, **timing)
    assert made.applied(["X0", "Z0"], [0.5]).ravel() == pytest.approx([2, 3 * np.cos(0.5)])
    for coefficient, message in (
        (size * t, "the name 'J'"),
        (Parameter("e") * t, "Parameter 'e'"),
        (2 / (-t * t), "write an expression"),
    ):
        with pytest.raises(qhl.InputError, match=message):
            qhl.plan(qhl.Experiment(1, {"X0": coefficient}, **timing))


class Wrapping(BaseSamplerV2):
    def __init__(self, inner):
        self.inner = inner

    def run(self, pubs, *, shots=None):
        return self.inner.run(pubs, shots=shots)


class Calling(BaseSamplerV2):
    """What it does is hidden in a function."""

    def __init__(self, function):
        self.function = function

    def run(self, pubs, *, shots=None):
        return self.function(pubs, shots=shots)


COINS = qhl.Experiment(1, {"Z0": 1}, duration=1, steps=6, mode="projective", probes=["X0+"])


@pytest.mark.parametrize(
    "sampler",
    [
        StatevectorSampler(seed=3),
        Wrapping(StatevectorSampler(seed=3)),
        Wrapping(SamplerV2(seed=3)),
        BackendSamplerV2(backend=BasicSimulator(), options={"seed_simulator": 3}),
    ],
)
def test_a_seeded_sampler_gives_independent_circuits_and_batches(sampler):
    first, again, other = (drawn(COINS, sampler, 400, seed).bits(0)[..., 0] for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert np.abs(np.corrcoef(np.hstack([first, other]).T) - np.eye(12)).max() < 0.2
    assert getattr(getattr(sampler, "inner", sampler), "seed", 3) == 3


def test_a_seed_out_of_reach_is_noticed():
    with pytest.raises(qhl.InputError, match="same random numbers"):
        drawn(COINS, Calling(StatevectorSampler(seed=3).run), 200)
    weak = replace(COINS, mode="weak", gamma=1, probes=["X0+"] * 2)
    with pytest.raises(qhl.InputError, match="same random numbers"):
        drawn(weak, Calling(SamplerV2().run), 4000)  # Aer's streams overlap after 2113 shots
    drawn(COINS, Calling(StatevectorSampler(seed=np.random.default_rng(3)).run), 2000)


def test_drift_and_rare_outcomes_are_not_taken_for_a_shared_seed():
    random = np.random.default_rng(0)
    for chance in (np.linspace(0.1, 0.9, 50_000), np.full(1000, 1e-3), np.zeros(9), np.ones(1)):
        check_independent(list((random.random((8, len(chance))) < chance)[..., None].view("u1")))


def test_a_statevector_sampler_is_refused_for_weak_measurements(tmp_path):
    with pytest.raises(qhl.InputError, match="cannot measure in the middle"):
        qhl.run(replace(COINS, mode="weak", gamma=1), tmp_path, sampler=StatevectorSampler())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("failure", [QiskitError("no route"), ConnectionError("no route")])
def test_a_samplers_failure_is_named_and_leaves_its_marker(failure, tmp_path):
    def fail(pubs, shots):
        raise failure

    with pytest.raises(qhl.QhlError, match=r"sampler: Calling failed: \w+Error: no route"):
        qhl.run(COINS, tmp_path, sampler=Calling(fail))
    with pytest.raises(qhl.QhlError, match="never came back"):
        qhl.run(COINS, tmp_path, sampler=Calling(fail))


def test_failures_of_the_transpiler_and_of_aer_are_named():
    with pytest.raises(qhl.InputError, match="cannot be put into the backend's gates"):
        qhl.simulate(own(program("h q;")), noise_model=NoiseModel(["rz"]))
    clockless = NoiseModel()
    clockless._custom_noise_passes.append(RelaxationNoisePass([1e-4], [1e-4], op_types=Delay))
    with pytest.raises(qhl.QhlError, match=r"Aer failed: .*dt"):
        qhl.simulate(own(program("delay[160dt] q;")), noise_model=clockless)


FORKING = """
import multiprocessing, os, signal
from concurrent.futures import ProcessPoolExecutor
import numpy as np
import qhl

os.environ["QHL_THREADS"] = os.environ["RAYON_NUM_THREADS"] = "2"
step = "OPENQASM 3; qubit[2] q; rx(0.4) q[0]; iswap q[0], q[1]; ctrl @ ry(0.3) q[1], q[0];"
made = qhl.Experiment(
    2, constant=["X0"], step=step, duration=1, steps=3, gamma=1, shots=20, learn_noise=False,
    probes=["Y0+ Z1+", "Z0+ X1+"], backend="fake_manila",
)
here = qhl.run(made)
# A stuck worker ends itself.
with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), signal.alarm, (60,)) as pool:
    assert np.array_equal(qhl.sweep([made], executor=pool)[0].values, here.values)
    assert np.array_equal(qhl.simulate(made, executor=pool).packed, qhl.simulate(made).packed)
assert "QISKIT_FORCE_THREADS" not in os.environ
"""


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_pool_that_forks_after_qiskits_threads_began_still_works():
    root = Path(__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", FORKING], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def _pair_on(backend):
    return qhl.Experiment(
        2, {"X0": 1, "Z0 Z1": 0.3}, duration=1, steps=2, gamma=0.8, backend=backend
    )


def test_a_chip_with_no_working_coupler_is_refused_for_that():
    with pytest.raises(qhl.InputError, match="no coupler works on fake_kyoto"):
        qhl.simulate(_pair_on("fake_kyoto"))


def test_a_chip_with_two_kinds_of_coupler_runs():
    assert qhl.simulate(_pair_on("fake_cairo"), shots=10).total == 180


def test_a_delay_is_refused_where_the_chip_has_no_clock():
    step = QuantumCircuit(1)
    step.delay(50, 0, "us")
    with pytest.raises(qhl.InputError, match="holds a delay, but fake_essex has no clock"):
        qhl.simulate(qhl.Experiment(1, step=step, steps=2, backend="fake_essex"))


def test_a_pass_manager_that_adds_a_conditional_is_refused():
    from qiskit.transpiler import PassManager, generate_preset_pass_manager
    from qiskit.transpiler.passes import ResetAfterMeasureSimplification

    from qhl.backends.fake import fake_backend

    manager = generate_preset_pass_manager(1, fake_backend("fake_fez"), seed_transpiler=1)
    manager.post_optimization = PassManager([ResetAfterMeasureSimplification()])
    with pytest.raises(qhl.InputError, match="adds a conditional"):
        qhl.run(_pair_on("fake_fez"), pass_manager=manager)


def test_a_first_release_run_whose_step_ran_otherwise_takes_no_more_shots(tmp_path):
    step = 'OPENQASM 3.0; include "stdgates.inc"; qubit q; id q; rx(0.4) q;'
    made = qhl.Experiment(1, {"X0": 0.4}, step=step, duration=1, steps=2, gamma=0.6, shots=20)
    qhl.submit(made, tmp_path)
    manifest = tmp_path / "run.json"
    manifest.write_text(manifest.read_text().replace('"format": 2', '"format": 1'))
    with pytest.raises(qhl.InputError, match="did not run this step as it is written"):
        qhl.submit(made, tmp_path, shots=40)
