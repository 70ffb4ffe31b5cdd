"""The likelihood of windows, against the exact one and on a chain that only it can reach."""

from dataclasses import replace

import numpy as np
import pytest

import qhl
from qhl.backends.model import sample_shots
from qhl.estimate.likelihood.observations import observe
from qhl.estimate.likelihood.shots import exact_likelihood
from qhl.estimate.likelihood.windows import window_likelihood
from qhl.estimate.methods import choose_method, uses_windows
from qhl.estimate.unknowns import make_unknowns
from qhl.model.noise import Noise, qubit_levels
from tests.helpers import coverage, errors, rms


def chain(qubits, **changes):
    programmed = qhl.chain(qubits, {"X": [0.8 + 0.05 * q for q in range(qubits)], "YY": 0.5})
    settings = {"duration": 1.8, "steps": 6, "gamma": 1.0, "backend": "model", "shots": 250}
    settings |= {"constant": list(programmed), "learn_noise": True}
    return qhl.Experiment(qubits, programmed, **settings | changes)


def noisy_shots(made):
    noise = Noise(qubit_levels(dephasing=[0.05] * made.qubits, weak_loss=[0.04] * made.qubits))
    return sample_shots(made, qhl.choose_probes(made), made.shots, np.random.SeedSequence(1), noise)


def likelihoods(made, size):
    shots = noisy_shots(made)
    unknowns = make_unknowns(made.setup(), observe(qhl.average_shots(shots, made), made))
    return exact_likelihood(unknowns, shots, 0.01), window_likelihood(unknowns, shots, 0.01, size)


def test_a_window_that_holds_everything_is_exact():
    exact, windows = likelihoods(chain(3, shots=50), 3)
    point, size = windows.unknowns.cautious_start(), exact.unknowns.size
    ours, theirs = windows.quadratic(point), exact.quadratic(point[:size])
    assert ours.cost == pytest.approx(theirs.cost)
    assert ours.score[:size] == pytest.approx(theirs.score, rel=1e-4, abs=1e-3)


def test_scores_are_the_slopes_of_the_windows_cost():
    windows = likelihoods(chain(5, shots=30), 3)[1]
    point = windows.unknowns.cautious_start()
    score, random = windows.quadratic(point).score, np.random.default_rng(0)
    for way in 1e-3 * random.normal(size=(4, len(point))):
        change = windows.cost(point + way) - windows.cost(point - way)
        assert change == pytest.approx(-4 * score @ way, rel=0.02, abs=2e-3)


def test_small_windows_come_close_to_the_exact_likelihood():
    exact, windows = likelihoods(chain(5, shots=100), 3)
    point, size = windows.unknowns.cautious_start(), exact.unknowns.size
    ours, theirs = windows.quadratic(point), exact.quadratic(point[:size])
    share = (ours.information.diagonal()[:9] / theirs.information.diagonal()[:9]).round(2)
    assert 0.5 < share.min() <= share.max() < 1.1


def test_a_noisy_chain_past_the_exact_limit_beats_its_averages():
    made = chain(8, planted={"X4": 0.2})
    shots = qhl.simulate(made)
    result, averaged = qhl.fit(shots, made), qhl.fit(shots, made, method="smooth")
    assert (result.method, result.verdict) == ("trajectory", "good")
    assert "window of up to 5 qubits" in result.notes[0]
    assert result.significant_terms == ("X4",)
    assert rms(errors(result, made) / result.stderr) < 1.4
    assert coverage(result, made) > 0.8
    assert rms(result.stderr) < 0.6 * rms(averaged.stderr)
    assert rms((result.records.z - result.fitted) / result.records.stderr) < 1.15
    assert "cut" not in {entry.name for entry in result.noise}
    forecast = qhl.plan(made).forecasts["trajectory"]
    assert rms(list(forecast.values())) == pytest.approx(rms(result.stderr), rel=0.35)


def test_windows_name_a_term_that_the_model_lacks():
    result = qhl.run(chain(8, planted={"Z3 Z4": 0.25}))
    assert (result.method, result.suggested_terms[0]) == ("trajectory", "Z3 Z4")
    assert result.verdict != "good"


def test_a_densely_coupled_system_falls_back_on_averages():
    star = {f"Z0 Z{q}": 0.3 for q in range(1, 9)} | {"X0": 1}
    made = replace(chain(9), hamiltonian=star, constant=["X0"])
    assert "coupled to over 5 others" in choose_method(made.setup(), 10_000)[1]
    assert uses_windows(chain(50).setup(), 36_000)
    assert choose_method(chain(50).setup(), 36_000) == ("trajectory", "")


def test_the_model_backend_draws_true_shots_of_a_long_chain(tmp_path):
    made = chain(20, shots=8, steps=2)
    assert isinstance(qhl.simulate(made), qhl.Shots)
    qhl.submit(replace(made, shots=10**8), tmp_path)
    assert isinstance(qhl.read_data(tmp_path), qhl.Records)


def test_windows_name_a_leaky_ancilla_and_a_short_t2_star():
    made, random = chain(8, shots=300, steps=12, duration=3.6), np.random.default_rng(0)
    made = replace(made, probes=qhl.choose_probes(made))
    halves = [qhl.simulate(replace(made, planted={"Z5": (-1) ** k * 0.7}), seed=k) for k in (0, 1)]
    bits = np.array([np.vstack([own.bits(p) for own in halves]) for p in range(18)])
    leaked = np.cumsum(random.random((*bits.shape[:2], 10)) < 0.01, axis=2) > 0
    bits[:, :, 1:-1, 2] |= leaked
    result = qhl.fit({"bits": bits, "probes": halves[0].probes}, made)
    named = {(e.name, e.qubit): e.value for e in result.noise if e.name in ("leakage", "T2*")}
    expected = {("leakage", 2): 0.01, ("T2*", 5): (2 * 0.7**2) ** -0.5}
    assert named == pytest.approx(expected, rel=0.35)
    assert np.abs(errors(result, made) / result.stderr).max() < 3.5
