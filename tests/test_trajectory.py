from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import qhl
from qhl.backends.model import sample_shots
from qhl.estimate.likelihood.observations import observe
from qhl.estimate.likelihood.shots import shot_likelihood
from qhl.estimate.methods import choose_method
from qhl.estimate.unknowns import make_unknowns
from qhl.model.noise import Noise, on, qubit_levels
from tests import oracles
from tests.helpers import averaged, blind, coverage, errors, rms
from tests.oracles import LOPSIDED, PROBES

DRIFT = {"X0": "1 + 0.4*sin(2*t)", "Y1": "0.8 - 0.1*t", "Y0 X1": 0.5}
BASE = qhl.Experiment(3, LOPSIDED, duration=1.5, steps=5, gamma=(0.9, 0, 1.6), probes=PROBES)
NOISE = Noise(
    qubit_levels(
        relaxation=[0.1, 0.05],
        dephasing=[0.1, 0.2],
        depolarizing=[0.05, 0.05],
        weak_loss=[0.06, 0.1],
        weak_offset=[0.02, -0.03],
        direct_loss=[0.04, 0.03],
        direct_offset=[0.02, 0.01],
    )
)


def likelihood_of(shots, made):
    observations = observe(qhl.average_shots(shots, made), made)
    return shot_likelihood(make_unknowns(made.setup(), observations), shots)


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("evolution", ["trotter1", "trotter2"])
def test_the_likelihood_is_that_of_the_kraus_operators(evolution, noisy):
    made = replace(BASE, evolution=evolution, final="weak", learn_noise=noisy)
    shots, expected = qhl.simulate(made, backend="model", shots=5), 0.0
    for probe, shot in product(range(3), range(5)):
        rho = oracles.density(PROBES[probe]).full()
        for step, bits in enumerate(shots.bits(probe)[shot]):
            gate = oracles.step_unitary(LOPSIDED, 3, made.midpoints[step], 0.3, evolution)
            for qubit in (0, 2):
                strength = np.sqrt(1 - np.exp(-0.6 * made.monitoring[qubit]))
                gate = oracles.kraus(qubit, 3, strength, 1 - 2 * int(bits[qubit])) @ gate
            rho = gate @ rho @ gate.conj().T
        expected -= 2 * np.log(np.trace(rho).real)
    likelihood = likelihood_of(shots, made)
    assert likelihood.cost(np.zeros(likelihood.unknowns.size)) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("noisy", [False, True])
def test_scores_match_finite_differences(noisy):
    made = replace(BASE, learn=["X0", "Y0 Z1 X2"], constant=["Z2"], learn_noise=noisy)
    likelihood = likelihood_of(qhl.simulate(made, backend="model", shots=37), made)
    unknowns = likelihood.unknowns
    point = np.full(unknowns.size, 0.1)
    point[[unknowns.column(target) for target in unknowns.owners if "offset" in target.kind]] = 0.02
    expected = [
        (likelihood.cost(point - step) - likelihood.cost(point + step)) / 8e-3
        for step in 2e-3 * np.eye(unknowns.size)
    ]
    assert likelihood.quadratic(point).score == pytest.approx(expected, rel=5e-3, abs=0.03)


def test_the_sampler_matches_aer_in_means_and_two_time_correlations():
    made = replace(BASE, gamma=(0.9, 2.5, 1.6), probes=PROBES[:1])
    moments = []
    for backend, count in (("aer", 8000), ("model", 200_000)):
        outcomes = 1 - 2.0 * qhl.simulate(made, backend=backend, shots=count).bits(0)
        outcomes = np.hstack([np.ones((count, 1)), outcomes.reshape(count, -1)])
        moments.append(outcomes.T @ outcomes / count)
    connected = moments[1] - np.outer(moments[1][0], moments[1][0])
    assert np.abs(np.triu(connected, 3)).max() > 0.3
    assert np.abs(moments[0] - moments[1]).max() < 4.2 / np.sqrt(8000)


def test_shots_beat_their_averages_and_are_the_default():
    made = blind(DRIFT, 2, shots=500, gamma=1.0)
    result, averages = qhl.run(made), qhl.run(made, method="smooth")
    assert (result.method, result.warnings) == ("trajectory", ())
    assert rms(errors(result, made)) < min(0.02, rms(errors(averages, made)) / 2)
    assert coverage(result, made) > 0.8


def test_a_long_window_converges_from_a_blind_start():
    made = blind(DRIFT, 2, duration=12, steps=60, gamma=1.0, shots=400)
    assert rms(errors(qhl.run(made), made)) < 0.025


@pytest.mark.parametrize("method", ["smooth", "trajectory"])
def test_noise_is_learned_with_the_hamiltonian(method):
    made = qhl.Experiment(
        2, DRIFT, planted={"Z0": 0.1}, constant=[*DRIFT, "Z0", "Z0 Z1"], duration=3, steps=15,
        gamma=0.7, learn_noise=True, method=method,
    )  # fmt: skip
    shots = sample_shots(made, qhl.choose_probes(made), 3000, np.random.SeedSequence(1), NOISE)
    result = qhl.fit(shots, made)
    assert result.fits
    assert np.abs(errors(result, made) / result.stderr).max() < 3.5
    for entry in result.noise:
        truth = NOISE.levels.get(on(entry.name.replace("gain", "loss"), entry.qubit), 0.0)
        assert abs(entry.value - (1 - truth if "gain" in entry.name else truth)) < 4 * entry.stderr
    assert not qhl.fit(shots, replace(made, learn_noise=False)).fits


def test_shuffled_shots_keep_their_means_but_do_not_fit():
    made = blind(DRIFT, 2, shots=300, gamma=1.0, steps=10)
    shots = qhl.simulate(made)
    bits = np.random.default_rng(0).permuted([shots.bits(p) for p in range(18)], axis=1)
    result = qhl.fit(qhl.Shots.from_bits(bits, shots.probes), made)
    assert result.warnings[0].startswith("The model does not fit")


def test_the_answer_does_not_depend_on_the_threads(monkeypatch):
    made, results = blind(DRIFT, 2, shots=1500, steps=6, probes=qhl.ProbeDesign(count=6)), []
    for threads in "13":
        monkeypatch.setenv("QHL_THREADS", threads)
        results.append(qhl.run(made).values)
    assert np.array_equal(*results)


def test_qhl_says_why_it_chose_smooth():
    made = blind(DRIFT, 2, steps=6)
    assert "no single shots" in qhl.fit(averaged(made), made).notes[0]
    with pytest.raises(qhl.InputError, match="no single shots"):
        qhl.fit(averaged(made), made, method="trajectory")


@pytest.mark.parametrize(
    ("qubits", "method"), [(10, "trajectory"), (15, "trajectory"), (200, "smooth")]
)
def test_the_default_gives_way_to_smooth_at_size_and_says_why(qubits, method):
    made = qhl.Experiment(
        qubits, qhl.chain(qubits, {"X": 1, "YY": 1}), duration=1, steps=8, gamma=1
    )
    chosen, reason = choose_method(made, 5000 * (1 + qubits // 100 * 1000))
    assert (chosen, "Chose smooth" in reason) == (method, method == "smooth")
