"""Independent parts: their layout, simulation, forecast and fit."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit

import qhl
from qhl.backends.fake import live_backend
from qhl.circuits.chip import describe_chip
from qhl.circuits.compiler import choose_wiring
from qhl.dynamics.simulation import exact_expectations
from qhl.model.parts import connected_parts, renumbered_text
from qhl.records.shots import join_qubits, split_by_qubits
from tests.helpers import errors, exact_records, rms


def pairs(count, **changes):
    """Qubit q is coupled to q + count, so that no part's numbers are its own."""
    programmed = {}
    for q in range(count):
        programmed |= {f"X{q}": 1.0, f"X{q + count}": 0.7, f"Y{q} Y{q + count}": 0.5}
    settings = {"duration": 2.4, "steps": 8, "gamma": 0.6, "backend": "model", "shots": 400}
    return qhl.Experiment(2 * count, programmed, **settings | {"constant": programmed} | changes)


def test_eight_pairs_do_as_well_as_one(tmp_path):
    made = pairs(8, planted={"Y3 Y11": 0.15}, learn_noise=True)
    result, alone = qhl.run(made, tmp_path), qhl.run(pairs(1, learn_noise=True))
    assert (result.method, result.verdict) == ("trajectory", "good")
    assert result.significant_terms == ("Y3 Y11",)
    assert rms(result.stderr) == pytest.approx(rms(alone.stderr), rel=0.2)
    assert rms(errors(result, made) / result.stderr) < 1.4
    assert rms((result.records.z - result.fitted) / result.records.stderr) < 1.1
    assert {(e.qubit, e.partner) for e in result.noise if e.name == "pair_depolarizing"} == {
        (q, q + 8) for q in range(8)
    }
    spread = qhl.read_result(tmp_path).sample(1000).std(axis=0)
    assert spread == pytest.approx(result.stderr, rel=0.2)
    forecast = qhl.plan(replace(made, learn_noise=False)).forecasts["trajectory"]
    assert list(forecast) == list(result.terms)
    assert max(forecast.values()) < 1.5 * result.stderr.max()


def test_tests_are_corrected_over_all_parts():
    made = pairs(3, planted={"X0": 0.06}, method="smooth")
    records = exact_records(made)
    records = replace(records, stderr=np.full(len(records), 0.03))
    first = qhl.fit(records, made).differences[0]
    probes = [" ".join([p.split()[0], p.split()[3].replace("3", "1")]) for p in records.probes]
    alone = pairs(1, planted={"X0": 0.06}, probes=probes)
    rows = [exact_records(replace(alone, probes=[probe])) for probe in probes]
    columns = {n: np.concatenate([getattr(r, n) for r in rows]) for n in ("qubit", "time", "z")}
    own = qhl.fit(columns | {"probe": np.repeat(probes, 16), "stderr": 0.03}, alone).differences[0]
    assert 0 < first.p_value == pytest.approx(3 * own.p_value, rel=0.02)


@pytest.mark.parametrize("hidden", ["Z0 Z1", "Z4"])
def test_a_hidden_term_is_named_in_the_numbers_of_the_whole(hidden):
    result = qhl.run(pairs(3, planted={hidden: 0.3}, shots=1000))
    assert result.suggested_terms[0] == hidden
    assert any(f"seems to lack {hidden}" in warning for warning in result.warnings)


def test_a_part_with_nothing_to_learn_is_still_tested():
    made = replace(pairs(3), constant=["X0"], planted={"X1": 0.2})
    result = qhl.run(made)
    assert (result.terms, result.suggested_terms) == (("X0",), ("X1",))


def test_a_shared_parameter_joins_its_parts():
    made = pairs(3)
    made = replace(made, hamiltonian=made.hamiltonian | {"X0": "a", "X5": "a"}, parameters={"a": 1})
    assert connected_parts(made) == [(0, 2, 3, 5), (1, 4)]


@pytest.mark.parametrize("backend", ["aer", "model"])
def test_a_step_of_many_pairs_is_simulated_and_fitted_pair_by_pair(backend):
    step = QuantumCircuit(6)
    step.rx(0.9, range(6))
    step.barrier()
    step.rzz(0.7, [0, 1, 2], [5, 4, 3])
    made = qhl.Experiment(6, step=step, steps=6, planted={"X4": 0.08}, backend=backend, shots=150)
    result = qhl.run(made)
    assert result.significant_terms == ("X4",)
    assert result.infidelity.coherent == pytest.approx(
        0.08**2, abs=3 * result.infidelity.coherent_stderr
    )


def test_shots_of_thirty_pairs_have_the_right_means():
    made = pairs(30, steps=3, duration=1, probes=qhl.ProbeDesign(count=2), shots=2000)
    records = qhl.average_shots(qhl.simulate(made), made)
    exact = exact_expectations(made, qhl.choose_probes(made)).ravel()
    assert rms((records.z - exact) / records.stderr) == pytest.approx(1, abs=0.15)


@given(st.permutations(range(7)), st.integers(1, 6), st.integers(1, 5))
def test_splitting_shots_and_joining_them_changes_nothing(order, cut, steps):
    bits = np.random.default_rng(steps).integers(2, size=(2, 3, steps, 7))
    shots, groups = qhl.Shots.from_bits(bits, ["0+r1-l0", "1111111"]), [order[:cut], order[cut:]]
    again = join_qubits(split_by_qubits(shots, groups), groups, shots.probes)
    assert np.array_equal(again.packed, shots.packed)


def test_sentences_take_the_numbers_of_the_whole():
    said = "Qubit 0's Z0 Z1 in X0+ Y1-, T2* = 1 on qubit 1; qubits 0 and 1 at t = 0.1"
    assert renumbered_text(said, (7, 12)) == (
        "Qubit 7's Z7 Z12 in X7+ Y12-, T2* = 1 on qubit 12; qubits 7 and 12 at t = 0.1"
    )


def test_pairs_lie_on_real_couplers_or_are_refused_for_the_true_cause():
    chip = describe_chip(live_backend("fake_kingston"))
    placement = choose_wiring(pairs(28), chip).placement
    system = placement.system
    joined = [
        *zip(system[:28], system[28:], strict=True),
        *zip(system, placement.ancillas, strict=True),
    ]
    assert all(chip.couplers.has_edge(*pair) for pair in joined)
    assert len(set(placement.qubits)) == 112
    few = choose_wiring(pairs(6), chip).placement.qubits
    assert chip.lattice.subgraph(few).number_of_edges() == 6 * 3
    with pytest.raises(qhl.InputError, match=r"34 independent parts do not fit.*room for 29"):
        choose_wiring(pairs(34), chip)
    line = qhl.Experiment(65, qhl.chain(65, {"YY": 1}), duration=1, steps=2, gamma=1)
    with pytest.raises(qhl.InputError, match="need a line of 130"):
        choose_wiring(line, chip)


def test_many_pairs_run_on_a_fake_device():
    result = qhl.run(pairs(5, backend="fake_kingston", planted={"X6": 0.2}, steps=6, shots=300))
    assert (result.method, result.significant_terms) == ("trajectory", ("X6",))
