import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm

import qhl
from qhl.dynamics import propagation
from qhl.dynamics.simulation import exact_expectations
from qhl.estimate.likelihood.observations import observe
from qhl.estimate.likelihood.record_model import record_model
from qhl.estimate.unknowns import make_unknowns
from qhl.files.experiment_file import experiment_text, parse_experiment
from qhl.model.noise import Noise, qubit_levels
from tests import oracles
from tests.helpers import averaged
from tests.oracles import LOPSIDED, PROBES

GAMMA = (0.3, 0.0, 0.8)
BASE = qhl.Experiment(3, LOPSIDED, duration=2, steps=8, gamma=GAMMA, probes=PROBES, backend="model")


@pytest.mark.parametrize("evolution", ["trotter1", "trotter2"])
def test_trotter_steps_match_dense_matrices(evolution):
    found = exact_expectations(replace(BASE, evolution=evolution), PROBES)
    expected = [oracles.trotter_records(LOPSIDED, GAMMA, p, 0.25, 8, evolution) for p in PROBES]
    assert found == pytest.approx(np.array(expected), abs=1e-12)


def test_the_master_equation_matches_qutip():
    observables = ["Z0", "X1", "Y2", "Z2"]
    found = exact_expectations(replace(BASE, evolution="continuous"), PROBES, observables)
    for probe, rows in zip(PROBES, found, strict=True):
        expected = oracles.master_equation(LOPSIDED, GAMMA, probe, BASE.record_times, observables)
        assert rows == pytest.approx(expected, abs=5e-6)


def test_noise_matches_qutip():
    rates = {"relaxation": [0.2, 0, 0.1], "dephasing": [0, 0.3, 0], "depolarizing": [0.1, 0, 0.2]}
    noise = Noise(qubit_levels(**rates))
    jumps = [np.sqrt(0.15) * oracles.operator("Z1", 3)]
    for qubit in (0, 2):
        jumps.append(np.sqrt(rates["relaxation"][qubit]) * oracles.lowering(qubit, 3))
        size = np.sqrt(rates["depolarizing"][qubit] / 4)
        jumps += [size * oracles.operator(f"{axis}{qubit}", 3) for axis in "XYZ"]
    names = ["Z0", "Z1", "Z2"]
    found = exact_expectations(replace(BASE, evolution="continuous"), PROBES[:1], names, noise)
    expected = oracles.master_equation(LOPSIDED, GAMMA, PROBES[0], BASE.record_times, names, jumps)
    assert found[0] == pytest.approx(expected, abs=5e-6)


def test_a_decay_that_changes_in_time_matches_qutip():
    made = replace(
        BASE, evolution="continuous", learn=[], learn_rates=["relaxation 0", "dephasing 2"]
    )
    observations = observe(averaged(made), made)
    unknowns = make_unknowns(made.setup(), observations)
    vector, splines = np.zeros(unknowns.size), unknowns.splines
    rates = {"relaxation": lambda t: 0.1 + 0.2 * t**2, "dephasing": lambda t: 0.8 - 0.4 * t}
    for member, block in zip(unknowns.members, unknowns.blocks, strict=True):
        if member.size > 1:
            vector[block] = splines.from_nodes @ rates[member.target.kind](splines.nodes)
    jumps = [
        [oracles.lowering(0, 3), lambda t: np.sqrt(rates["relaxation"](t))],
        [oracles.operator("Z2", 3), lambda t: np.sqrt(abs(rates["dephasing"](t)) / 2)],
    ]
    names, rows = ["Z0", "Z1", "Z2"], observations.records
    expected = np.array(
        [
            oracles.master_equation(LOPSIDED, GAMMA, p, made.record_times, names, jumps)
            for p in rows.probes
        ]
    )
    assert record_model(unknowns, observations).predict(vector) == pytest.approx(
        expected[rows.probe_index, observations.step - 1, rows.qubit], abs=3e-5
    )


def test_a_pulse_far_shorter_than_a_step_keeps_its_area():
    pulse = {"X0": "20*exp(-((t - 0.43)/0.02)**2)"}
    made = qhl.Experiment(1, pulse, duration=1, steps=2, mode="projective", evolution="continuous")
    area = 20 * 0.02 * np.sqrt(np.pi)
    assert exact_expectations(made, ["Z0+"])[0, 1, 0] == pytest.approx(np.cos(2 * area), abs=1e-4)


@pytest.mark.parametrize("evolution", ["trotter1", "trotter2", "continuous"])
@pytest.mark.parametrize("mode", ["_forward", "_reverse"])
def test_derivatives_match_finite_differences(evolution, mode, monkeypatch):
    for name in ("_forward", "_reverse"):
        monkeypatch.setattr(propagation, name, getattr(propagation, mode))
    # Γ is large enough that the reverse mode needs its saved states.
    made = replace(
        BASE,
        hamiltonian=LOPSIDED | {"X2": "0.7*exp(-t/tau)", "Y1": "0.3*(t > delay)*tau"},
        parameters={"tau": 1.5, "delay": 0.9},
        learn_rates=["relaxation 1"],
        evolution=evolution,
        gamma=(0.3, 0, 6),
        learn=["X0"],
        constant=["Z2"],
        learn_noise=True,
        learn_time_offset=evolution == "continuous",
    )
    observations = observe(averaged(made), made)
    model = record_model(make_unknowns(made.setup(), observations), observations)
    random = np.random.default_rng(0)
    point, direction = random.normal(0, 0.05, (2, model.unknowns.size))
    step = 1e-4 * direction
    expected = (model.predict(point + step) - model.predict(point - step)) / 2e-4
    tolerance = 2e-3 if evolution == "continuous" else 2e-8
    [derivatives] = model.derivatives(point, model.predict(point))
    columns, jacobian = derivatives.jacobian()
    assert jacobian @ direction[columns] == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("mode", ["weak", "projective"])
def test_predicted_covariance_of_records_matches_the_shots(mode):
    made = replace(BASE, shots=40_000, gamma=(1.0, 0.5, 2.0), probes=PROBES[:1], mode=mode)
    shots = qhl.simulate(made)
    observations = observe(qhl.average_shots(shots, made), made)
    model = record_model(make_unknowns(made.setup(), observations), observations)
    [(_, predicted)] = model.covariances(np.zeros(model.unknowns.size))
    outcomes = (1 - 2.0 * shots.bits(0).reshape(made.shots, -1)) / observations.strength
    measured = np.cov(outcomes.T)
    errors = np.sqrt(np.outer(measured.diagonal(), measured.diagonal()) / made.shots)
    assert np.abs(predicted / errors).max() > 20
    assert np.abs(np.tril((measured - predicted) / errors, -1)).max() < 4.5


def test_a_banded_solve_equals_a_dense_one():
    from qhl.estimate.solve.linear import cholesky_plus_identity

    root = sparse.random_array((60, 60), density=0.03, rng=0, format="csr")
    matrix, right = 50 * root.T @ root, np.arange(60.0)
    found, dense = cholesky_plus_identity(matrix), np.eye(60) + matrix.toarray()
    assert found.solve(right) == pytest.approx(np.linalg.solve(dense, right))
    root = found.scatter(np.eye(60))
    assert root @ root.T == pytest.approx(np.linalg.inv(dense))
    assert found.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])


def gaussian_pulse(width, at=0.437):
    """Of area 0.7."""
    return f"{0.7 / (width * math.sqrt(2 * math.pi))}*exp(-(t - {at})^2/{2 * width**2})"


FINE = np.linspace(0.42, 0.45, 4001)


@pytest.mark.parametrize(
    "pulse",
    [
        gaussian_pulse(3e-3),
        gaussian_pulse(2e-4),
        lambda t: 0.7 / 1e-3 / math.sqrt(2 * math.pi) * math.exp(-((t - 0.437) ** 2) / 2e-6),
        lambda t: 70.0 * (0.431 < t < 0.441),
        (FINE, 0.7 / 1e-3 / math.sqrt(2 * math.pi) * np.exp(-((FINE - 0.437) ** 2) / 2e-6)),
    ],
    ids=["formula", "narrower", "function", "box", "samples"],
)
def test_continuous_evolution_steps_over_no_pulse(pulse):
    settings = {"duration": 2, "steps": 4, "evolution": "continuous", "mode": "projective"}
    made = qhl.Experiment(1, {"X0": pulse}, **settings)
    assert exact_expectations(made, ["Z0+"]).ravel() == pytest.approx([math.cos(1.4)] * 4, abs=2e-4)
    stored = parse_experiment(experiment_text(made))
    assert exact_expectations(stored, ["Z0+"]).ravel()[-1] == pytest.approx(math.cos(1.4), abs=0.02)


def test_a_narrow_pulse_of_no_net_area_still_acts():
    def pulse(t):
        return 100.0 * ((0.43 < t < 0.435) - (0.435 <= t < 0.44))

    made = qhl.Experiment(
        1, {"X0": pulse, "Z0": 3.0}, duration=1, steps=1, evolution="continuous", mode="projective"
    )
    x, z, state = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.array([1, 1]) / 2**0.5
    for length, height in ((0.43, 0), (0.005, 100), (0.005, -100), (0.56, 0)):
        state = expm(-1j * length * (height * x + 3 * z)) @ state
    expected = (state.conj() @ z @ state).real
    assert abs(expected) > 0.005
    assert exact_expectations(made, ["X0+"]).item() == pytest.approx(expected, abs=2e-4)
