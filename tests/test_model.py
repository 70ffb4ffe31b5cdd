import copy
import re
from dataclasses import replace
from itertools import product

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import SparsePauliOp, Statevector

import qhl
from qhl.model.coefficients import as_coefficient, evaluate
from qhl.model.ensembles import coloring_probes, local_matrices
from qhl.model.graphs import interaction_degree
from qhl.model.probes import bloch_vectors, parse_probe
from qhl.model.terms import commute, parse_term, support
from tests import oracles

labels = st.text("IXYZ", min_size=4, max_size=4).filter(lambda label: label != "IIII")


def term_of(label):
    return " ".join(f"{axis}{qubit}" for qubit, axis in enumerate(label) if axis != "I")


def experiment(**changes):
    settings = {"qubits": 2, "hamiltonian": {"X0": 1}, "duration": 1, "steps": 4, "gamma": 0.5}
    return qhl.Experiment(**settings | changes)


def test_spelling_is_canonical():
    assert parse_term(" y10  x2 ") == "X2 Y10"
    assert parse_probe("z1− x0+") == "X0+ Z1-"


@given(labels, labels)
def test_commutation_matches_qiskit(first, second):
    expected = SparsePauliOp(first).paulis[0].commutes(SparsePauliOp(second).paulis[0])
    assert commute(term_of(first), term_of(second)) == expected


@given(st.text("01+-rl", min_size=1, max_size=4))
def test_state_labels_are_in_qiskits_order(label):
    state, bloch = Statevector.from_label(label), bloch_vectors([parse_probe(label)])[0]
    for qubit, axis in product(range(len(label)), range(3)):
        expected = state.expectation_value(SparsePauliOp("XYZ"[axis]), [qubit])
        assert bloch[qubit, axis] == pytest.approx(expected.real)


def test_sparse_pauli_op_in_both_directions():
    operator = SparsePauliOp(["IZX", "YII", "III", "IZX"], [0.5, -1, 7, 0.25])
    made = experiment(qubits=3, hamiltonian=operator)
    assert made.hamiltonian == {"X0 Z1": 0.75, "Y2": -1}
    assert qhl.to_sparse_pauli_op(made.hamiltonian) == SparsePauliOp(["IZX", "YII"], [0.75, -1])
    assert qhl.to_sparse_pauli_op({"X0": "2*t"}, 1.5, qubits=2) == SparsePauliOp("IX", 3)
    with pytest.raises(qhl.InputError, match="real"):
        experiment(hamiltonian=SparsePauliOp("XI", 1j))


@pytest.mark.parametrize(
    ("coefficient", "expected"),
    [
        (2, [2, 2]),
        ("1 + 2*t^2", [1.5, 9]),
        ("-t**2", [-0.25, -4]),
        ("max(t, 1) * cos(2*pi*t)", [-1, 2]),
        ("3 * (0 < t < 1) + step(t - 1)", [3, 1]),
        (lambda t: 1 if t < 1 else 5, [1, 5]),
        (([0, 1], [0, 4]), [2, 4]),
        ({"times": np.array([0, 4]), "values": [0, 4]}, [0.5, 2]),
    ],
)
def test_every_form_of_coefficient(coefficient, expected):
    assert evaluate(as_coefficient(coefficient), np.array([0.5, 2])) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hamiltonian": {"XX": 1}}, "hamiltonian: 'XX' is not a term"),
        ({"hamiltonian": {"X0 Y0": 1}}, "names a qubit twice"),
        ({"hamiltonian": {"X0 Y1": 1, "Y1 X0": 1}}, "repeats"),
        ({"planted": {"X2": 1}}, "planted: 'X2' names qubit 2, which is out of range"),
        ({"hamiltonian": {"X0": np.nan}}, "'X0': the coefficient: must be finite"),
        ({"hamiltonian": {"X0": "log(t - 0.5)"}}, "is nan at t = 0.125"),
        ({"hamiltonian": {"X0": "9**9**9**9"}}, "must be finite"),
        ({"hamiltonian": {"X0": "__import__('os').getcwd()"}}, "not arithmetic"),
        ({"hamiltonian": {"X0": "t.real"}}, "not arithmetic"),
        ({"hamiltonian": {"X0": "[t for t in (1,)]"}}, "not arithmetic"),
        ({"hamiltonian": {"X0": "'a' * 10**10"}}, "not arithmetic"),
        ({"hamiltonian": {"X0": "0,5"}}, "comma"),
        ({"hamiltonian": {"X0": "coss(t)"}}, "did you mean 'cos'"),
        ({"hamiltonian": {"X0": "-" * 5000 + "t"}}, "not arithmetic"),
        ({"hamiltonian": {"X0": ([1, 0], [1, 2])}}, "must increase"),
        ({"gamma": [0.1, -1]}, "measurement.gamma: must not be negative"),
        ({"gamma": [0.1]}, "has 1 rate, but qubits = 2"),
        ({"gamma": None}, "measurement.gamma: is missing"),
        ({"steps": None}, "time.steps: is missing"),
        ({"steps": 2.5}, "whole number"),
        ({"duration": 0}, "greater than 0"),
        ({"shots": True}, "run.shots"),
        ({"evolution": "troter1"}, "did you mean 'trotter1'"),
        ({"learn": ["X0"], "constant": ["X0"]}, "both"),
        ({"learn": "X0"}, "list of terms"),
        ({"learn": {"X0"}}, "list of terms"),
        ({"gamma": {0: 0.5, 1: 0.7}}, "list of one rate for each qubit"),
        ({"probes": {"X0+ X1+"}}, "list of probes"),
        ({"probes": 10}, "ProbeDesign"),
        ({"step": "idle.qasm"}, "time.step: must be a QuantumCircuit"),
        ({"probes": ["X0+"]}, "no state for qubit 1"),
    ],
)
def test_bad_settings_name_their_cause_and_place(changes, message):
    with pytest.raises(qhl.InputError, match=re.escape(message)):
        experiment(**changes)


@given(st.text("t0123456789.e+-*/^%<>=(), sinmaxp_[]'#", max_size=25))
def test_any_text_is_arithmetic_or_bad_input(text):
    try:
        values = evaluate(as_coefficient(text), np.array([0.1, 1.0]))
    except qhl.InputError:
        return
    assert values.shape == (2,)
    assert np.isfinite(values).all()


def test_terms_come_in_order_of_first_mention_and_planted_ones_can_be_hidden():
    made = experiment(planted={"Z0": 1, "Y1": 1}, learn=["Y1", "X0"], constant=["Z1"])
    assert made.terms == ("X0", "Y1", "Z1", "Z0")
    assert made.blinded().terms == ("X0", "Y1", "Z1")
    assert made.blinded().planted == {}


@pytest.mark.parametrize(
    "changes", [{"hamiltonian": {"Y0": 1}}, {"constant": ["X0"]}, {"qubits": 3}]
)
def test_a_variant_is_the_experiment_made_afresh(changes):
    settings = {"qubits": 2, "hamiltonian": {"X0": 1}, "duration": 1, "steps": 4, "gamma": 0.5}
    variant = replace(qhl.Experiment(**settings), **changes)
    assert variant == qhl.Experiment(**settings | changes)
    assert variant.unknown_terms == tuple(variant.hamiltonian)
    assert variant.monitoring.tolist() == [0.5] * variant.qubits


def test_an_experiment_never_changes():
    made = experiment(learn_noise=np.True_)
    with pytest.raises(TypeError, match="never changes"):
        made.hamiltonian["X0"] = 2.0
    assert len({made, copy.deepcopy(made), made.blinded()}) == 1


def test_applied_takes_any_spelling():
    made = experiment(hamiltonian={"Y0 Y1": "t"}, planted={"Y0 Y1": 1})
    assert made.applied(["y1 y0", "Z0"], [0.5, 1]).tolist() == [[1.5, 2], [0, 0]]
    assert made.applied("Y0Y1", 1).tolist() == [[2]]
    with pytest.raises(qhl.InputError, match="not a term"):
        made.applied(["YY"], [1])


def test_builders_list_parallel_layers():
    assert list(qhl.chain(5, {"YY": 1})) == ["Y0 Y1", "Y2 Y3", "Y1 Y2", "Y3 Y4"]
    assert qhl.ring(3, {"ZX": [1, 2, 3]}) == {"Z0 X1": 1, "Z1 X2": 2, "X0 Z2": 3}
    grid = qhl.lattice(nx.grid_2d_graph(3, 3), {"X": 1, "ZZ": "t"})
    assert len(grid) == 9 + 12
    assert {"Z0 Z1", "Z0 Z3", "Z7 Z8"} <= set(grid)


def test_the_papers_chain_has_degree_four_and_three_colors():
    terms = qhl.chain(8, {"X": 1, "YY": 1})
    assert interaction_degree(terms) == 4
    for graph in (qhl.interaction_graph(terms), qhl.neighborhood_graph(terms)):
        colors = nx.get_node_attributes(graph, "color")
        assert set(colors.values()) == {0, 1, 2}
        assert all(colors[a] != colors[b] for a, b in graph.edges)
    assert set(graph.nodes[3]["terms"]) == {"X3", "Y2 Y3", "Y3 Y4"}
    assert len(coloring_probes(8, list(terms))) == 9


@given(st.lists(labels, min_size=1, max_size=30, unique=True))
def test_coloring_probes_meet_proposition_one(chosen):
    terms = [term_of(label) for label in chosen]
    probes, graph = coloring_probes(4, terms), qhl.neighborhood_graph(terms)
    colors = len({color for _, color in graph.nodes(data="color")})
    assert len(probes) <= colors * max((len(t) for _, t in graph.nodes(data="terms")), default=0)
    for matrix in local_matrices(probes, terms).values():
        assert np.linalg.matrix_rank(matrix) == matrix.shape[1]


def test_coloring_separates_every_two_qubit_term():
    terms = [term_of(label) for label in product("IXYZ", repeat=3) if set(label) != {"I"}]
    assert np.linalg.matrix_rank(local_matrices(coloring_probes(3, terms), terms)[1]) == 32


def test_local_matrices_are_commutators():
    terms = [term for term in oracles.LOPSIDED if 0 in support(term) and "Z0" not in term]
    z = oracles.operator("Z0", 3)
    commutators = [-1j * (z * w - w * z) for w in (oracles.operator(t, 3) for t in terms)]
    probes = [*oracles.PROBES, "X0- Z1+ X2+"]
    expected = [[(c * oracles.density(p)).tr().real for c in commutators] for p in probes]
    assert local_matrices(probes, terms)[0] == pytest.approx(np.array(expected))


def test_probe_designs():
    hybrid = experiment(probes=qhl.ProbeDesign("hybrid", 7))
    colored = qhl.choose_probes(replace(hybrid, probes=qhl.ProbeDesign("coloring")))
    assert qhl.choose_probes(hybrid)[: len(colored)] == colored
    assert len(qhl.choose_probes(hybrid)) == 7
    assert qhl.choose_probes(experiment(seed=1)) == qhl.choose_probes(experiment(seed=1))
    assert qhl.choose_probes(experiment(seed=1)) != qhl.choose_probes(experiment(seed=2))
