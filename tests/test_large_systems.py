from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

import qhl
from experiments.paper.chain import blind_chain, hamiltonian
from qhl.dynamics.channels import experiment_channels
from qhl.dynamics.pieces import Wanted, patch_values
from qhl.dynamics.schedule import schedule_amounts, trotter_schedule
from qhl.dynamics.simulation import known_rates
from qhl.dynamics.truncation import choose_truncation, make_ladder
from qhl.estimate import settings
from qhl.model.noise import Noise, qubit_levels
from tests import oracles
from tests.helpers import averaged, blind, coverage, errors, rms


@pytest.fixture(autouse=True)
def averages_in_place_of_shots(monkeypatch):
    """True shots of long chains take minutes at these numbers, and have tests of their own."""
    monkeypatch.setattr("qhl.backends.model._MAX_CHAIN_OUTCOMES", 0)


def truncated(made, regions, noise=None):
    """⟨Z⟩ (probe, step, qubit) for each region, and the means to choose one."""
    channels, probes = experiment_channels(made, noise), qhl.choose_probes(made)
    ladder = make_ladder(channels, tuple(f"Z{q}" for q in range(made.qubits)), probes)
    schedule = trotter_schedule(made, channels)
    amounts = schedule_amounts(schedule, known_rates(made, channels, noise))
    shape = (len(probes), made.steps, made.qubits)
    probe, step, qubit = np.indices(shape).reshape(3, -1)
    wanted = Wanted(step + 1, qubit, probe)
    values = [
        patch_values(ladder.patches(r), schedule, amounts, wanted).reshape(shape) for r in regions
    ]
    return values, (ladder, schedule, amounts)


def test_a_region_as_large_as_the_system_is_exact():
    made = qhl.Experiment(
        3, oracles.LOPSIDED, duration=2, steps=8, gamma=0.3, probes=oracles.PROBES
    )
    expected = [
        oracles.trotter_records(oracles.LOPSIDED, made.monitoring, p, 0.25, 8) for p in made.probes
    ]
    assert truncated(made, [3])[0][0] == pytest.approx(np.array(expected), abs=3e-6)


@pytest.mark.parametrize(
    "graph", [nx.path_graph(8), nx.grid_2d_graph(2, 4), nx.balanced_tree(2, 2)]
)
def test_the_error_falls_with_the_region_and_is_estimated(graph):
    truth = qhl.lattice(graph, {"X": "1 + 0.3*t", "Z": 0.3, "YY": 0.4})
    made = blind(truth, len(graph), duration=1.5, steps=12, probes=qhl.ProbeDesign(count=8))
    noise = Noise(qubit_levels(relaxation=[0.1] * len(graph)))
    (exact, *rough), problem = truncated(made, [None, 3, 4, 5], noise)
    misses = [rms((values - exact)[:, -1]) for values in rough]
    assert misses[2] < misses[1] / 2 < misses[0] / 4
    chosen = choose_truncation(*problem, tolerance=2.5 * misses[0], rows=10**6)
    assert chosen.region == 3
    assert chosen.error[-1] / misses[0] == pytest.approx(1.3, abs=0.6)


def test_a_blind_fit_of_sixteen_qubits_with_sparse_solves(monkeypatch, tmp_path):
    monkeypatch.setattr(settings, "LARGEST_DENSE", 0)
    monkeypatch.setattr(settings, "NEIGHBORHOOD", 0)
    made = blind_chain(16, duration=1, steps=10, gamma=0.6, shots=10_000, backend="model")
    made = replace(made, method="smooth")
    result = qhl.run(made, tmp_path)
    assert (result.method, result.warnings) == ("smooth", ())
    assert "truncated to regions" in " ".join(result.notes)
    assert rms(errors(result, made)) < 0.03
    assert coverage(result, made) > 0.9
    assert qhl.fit(tmp_path / "records.csv", made).values == pytest.approx(result.values)


def test_noise_and_a_hidden_term_at_size():
    programmed = qhl.chain(15, {"X": 1.0, "YY": 0.5})
    made = qhl.Experiment(
        15, programmed, planted={"Z7 Z8": 0.6}, constant=list(programmed), learn_noise=True,
        duration=1, steps=6, gamma=0.8, shots=20_000, backend="model",
    )  # fmt: skip
    assert qhl.run(made, method="smooth").suggested_terms[0] == "Z7 Z8"


def pairs(qubits, **changes):
    """Uncoupled pairs: a large system that is cheap to follow."""
    programmed = {f"X{q}": 1.0 for q in range(qubits)}
    programmed |= {f"Y{q} Y{q + 1}": 0.5 for q in range(0, qubits, 2)}
    usual = {
        "duration": 2,
        "steps": 10,
        "gamma": 0.6,
        "shots": 10_000,
        "backend": "model",
        "method": "smooth",
    }
    return qhl.Experiment(qubits, programmed, constant=list(programmed), **usual | changes)


def test_a_weak_hidden_term_is_not_drowned_by_many_qubits():
    result = qhl.run(pairs(60, planted={"Z30 Z31": 0.04}))
    assert result.chi2_per_dof < 1.03  # the sum over all records sees nothing
    assert (result.suggested_terms, result.fits) == (("Z30 Z31",), False)


def test_one_bad_ancilla_is_not_drowned_by_many_qubits():
    made = pairs(60)
    records = averaged(made)
    assert qhl.fit(records, made).warnings == ()
    scatter = np.random.default_rng(0).normal(0, records.stderr) * (records.qubit == 41)
    result = qhl.fit(replace(records, z=records.z + 1.2 * scatter), made)
    assert (result.chi2_per_dof < 1.04, result.fits) == (True, False)
    assert "qubit 41 stand out" in " ".join(result.warnings)


def test_a_hidden_coupling_between_uncoupled_qubits():
    fields = qhl.chain(16, {"X": 1.0})
    made = pairs(16, planted={"Z7 Z8": 0.3})
    made = replace(made, hamiltonian=fields, constant=list(fields))
    assert qhl.run(made).suggested_terms[0] == "Z7 Z8"


def test_a_window_too_long_for_the_regions_says_until_when_it_holds(monkeypatch):
    monkeypatch.setattr(settings, "VALUE_ROWS", 200)
    monkeypatch.setattr(settings, "SLOPE_ROWS", 200)
    truth = qhl.chain(15, {"X": 1.0, "YY": 0.7})
    made = blind(truth, 15, constant=list(truth), duration=1.6, steps=8, gamma=0.3, shots=100_000)
    result = qhl.run(made, method="smooth")
    assert 0.2 < result.valid_until < 1.6
    assert any(f"up to t = {result.valid_until:.4g}" in warning for warning in result.warnings)
    assert np.isnan(result.stderr[:, -1]).all()
    assert np.isfinite(result.stderr[:, 0]).all()
    assert result.at(result.valid_until)["X7"] == pytest.approx(1, abs=0.05)
    with pytest.raises(qhl.InputError, match="holds only up to"):
        result.at(1.6)


def test_local_on_patches():
    options = qhl.LocalOptions(window=7, order=5, update="rk4", bootstrap=0)
    made = blind_chain(14, duration=0.4, steps=20, gamma=0.1, evolution="continuous", local=options)
    records = averaged(made, shots=10**14)
    result = qhl.fit(records, made, method="local")
    assert rms(errors(result, made)) < 2e-3
    assert "truncated" in result.notes[-1]


def test_plan_and_probe_design_at_size():
    design = qhl.ProbeDesign("optimized", 36)
    truth = hamiltonian(16)
    made = qhl.Experiment(
        16, truth, constant=list(truth), duration=0.6, steps=4, gamma=1, probes=design
    )
    plan = qhl.plan(made)
    assert all(0 < error < 0.1 for error in plan.forecasts["smooth"].values())
    assert all(0 < error < 0.1 for error in plan.forecasts["trajectory"].values())
    first = [probe.split()[0] for probe in plan.experiment.probes]
    assert {first.count(state) for state in first} == {6}
