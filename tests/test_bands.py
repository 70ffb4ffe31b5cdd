"""Bands, signs, convergence and the posterior, on problems that are not the benchmarks' own."""

import json
import pickle
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qhl
from experiments.benchmarks import scoring
from qhl.estimate import settings
from qhl.estimate.likelihood.records import RecordLikelihood
from qhl.model.symmetry import as_signs, exact_symmetries
from qhl.records.averaged import records_from_grid, used_axes
from tests import oracles
from tests.helpers import blind, coverage, errors, rms

ANALOG = {"evolution": "continuous", "mode": "projective"}


@pytest.mark.parametrize("method", ["smooth", "trajectory"])
def test_bands_hold_on_random_problems(method):
    scores = [scoring.score(*fit) for fit in scoring.fits_of(range(1000, 1016)) if fit[1] == method]
    terms = scoring.terms_of(scores)
    assert 0.91 < scoring.coverage(terms) < 0.995
    assert np.median([t["median stderr"] for t in terms]) < 1.8 * np.median(
        [t["rms"] for t in terms]
    )
    assert scoring.silently_wrong(scores) == []
    assert not any(fit["rejected"] for fit in scores)


def test_a_weakly_seen_wave_is_not_taken_for_a_straight_line():
    truth = {
        "X0": "0.7 + 0.4*exp(-t)*cos(6*t)",
        "Y1": "0.5 + 0.25*abs(t - 1.6)",
        "Z0 X1": "0.4 + 0.4*exp(-t)*cos(5*t)",
    }
    made = [blind(truth, 2, gamma=0.6, shots=100, seed=seed) for seed in range(10)]
    assert np.mean([coverage(qhl.run(one), one) for one in made]) > 0.9


@pytest.mark.parametrize(
    "truth",
    [
        {"X0": "0.5*(t - 1.7)"},
        {"X0": "0.1 + 0.5*abs(t - 1.7)"},
        {"X0": "0.6*sign(t - 1.7)"},
        {"X0": 0.8, "Y1": 0.3, "Z0 Y1": "0.9 - 0.3*t"},
    ],
)
def test_a_sign_survives_strong_monitoring(truth):
    made = blind(truth, 1 + (len(truth) > 1), gamma=2, duration=4, shots=1500)
    result = qhl.run(made)
    assert np.abs(errors(result, made) / result.stderr).max() < 4
    assert rms(errors(result, made)) < 0.04


def test_every_open_sign_is_named_and_keeps_its_size():
    truth = {f"X{q}": (-1) ** q * (0.6 + 0.01 * q) for q in range(45)}
    probes = [" ".join(f"Z{q}{sign}" for q in range(45)) for sign in "+-"]
    result = qhl.run(blind(truth, 45, constant=list(truth), probes=probes, steps=10, shots=2000))
    assert (result.unidentifiable, result.significant_terms) == (tuple(truth), ())
    for entry in result.differences:
        assert abs(abs(entry.learned) - abs(truth[entry.term])) < 4 * entry.size_stderr < 0.06
    draws = result.sample(40)[:, :, 0]
    assert np.abs(np.sign(draws).mean(axis=0)).max() < 0.6


@given(st.data())
def test_the_algebra_finds_only_true_symmetries_and_every_plain_one(data):
    axes = st.sampled_from("XYZ")
    pool = [
        "X0",
        "Y0",
        "Z0",
        "X1",
        "Y1",
        "Z1",
        *(f"{a}0 {b}1" for a, b in product("XYZ", repeat=2)),
    ]
    terms = data.draw(st.lists(st.sampled_from(pool), min_size=1, max_size=4, unique=True))
    states = data.draw(st.lists(st.tuples(axes, axes), min_size=1, max_size=2, unique=True))
    probes = tuple(f"{a}0+ {b}1-" for a, b in states)
    records = records_from_grid(probes, np.ones(1), np.zeros((len(probes), 1, 2)), 1.0, np.nan)
    found = as_signs(exact_symmetries(terms, used_axes(records, np.ones(2, bool))), len(terms))

    def z(signs):
        sizes = {t: lambda _, i=i: signs[i] * (0.4 + 0.17 * i) for i, t in enumerate(terms)}
        return np.array([oracles.trotter_records(sizes, (0.3, 0.2), p, 0.4, 3) for p in probes])

    assert all(np.allclose(z(signs), z(np.ones(4))) for signs in found)
    if all(first == "Z" for first, _ in states):  # half a turn of qubit 0 about Z
        flips = [term[:2] in ("X0", "Y0") for term in terms]
        span = (np.array(c) @ (found < 0) % 2 for c in product((0, 1), repeat=len(found)))
        assert any((member == flips).all() for member in span)


def test_an_open_sign_gives_the_whole_size_and_not_the_difference():
    time = np.linspace(0.1, 20, 100)
    z = np.cos(1.6 * time) + np.random.default_rng(0).normal(0, 0.02, 100)
    table = {"probe": "X0+", "qubit": 0, "time": time, "basis": "X", "z": z, "stderr": 0.02}
    result = qhl.fit(table, qhl.Experiment(1, {"Z0": 0.25}, constant=["Z0"], **ANALOG))
    fisher = np.sum((2 * time * np.sin(1.6 * time) / 0.02) ** 2)
    assert result.differences[0].size_stderr == pytest.approx(fisher**-0.5, rel=0.02)
    assert "±0.8000" in str(result)
    assert "|Z0| averages 0.8000" in result.warnings[0]


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    made = blind({"X0": "0.5*(t - 1.7)"}, 1, shots=100, method="smooth")
    assert "did not try" not in " ".join(qhl.run(made, shots=5000).notes)
    monkeypatch.setattr(settings, "MOST_FLIPS", 1)
    monkeypatch.setattr(settings, "MOST_RIVALS", 1)
    monkeypatch.setattr(settings, "MOST_WANDERING_TERMS", 0)
    assert "sign changes or further random starts" in " ".join(qhl.run(made).notes)


def ramsey(phase, gain=1.0):
    time = np.arange(1.0, 1 + len(phase))
    z = gain * np.concatenate([np.cos(phase), np.sin(phase)])
    basis = np.repeat(["X", "Y"], len(phase))
    return {"probe": "X0+", "qubit": 0, "time": np.tile(time, 2), "basis": basis, "z": z}


def noisy(table, size, seed=0):
    return table | {"z": table["z"] + np.random.default_rng(seed).normal(0, size, len(table["z"]))}


@pytest.mark.parametrize("rate", [1.0, -0.7, 1.4])
def test_a_fast_turn_is_found_without_an_error_column(rate):
    table = noisy(ramsey(2 * rate * np.arange(1.0, 60), 0.9), 0.03)
    result = qhl.fit(table, qhl.Experiment(1, constant=["Z0"], learn_noise=True, **ANALOG))
    assert result.differences[0].learned == pytest.approx(rate, abs=0.001)


def test_without_errors_a_wrong_model_shows_in_its_residuals():
    time = np.arange(1.0, 60)
    table = noisy(ramsey(0.3 * time + 0.002 * time**2), 0.03)
    result = qhl.fit(table, qhl.Experiment(1, constant=["Z0"], **ANALOG))
    assert any("follow a pattern" in warning for warning in result.warnings)


def test_a_readout_gain_is_positive():
    table = noisy(ramsey(0.6 * np.arange(1.0, 30), -0.8), 0.02) | {"stderr": 0.02}
    result = qhl.fit(table, qhl.Experiment(1, constant=["Z0"], learn_noise=True, **ANALOG))
    assert all(entry.value > 0 for entry in result.noise if entry.name.endswith("gain"))
    assert result.fits is False


def test_a_filtered_step_converges():
    size, time = 0.05 * np.pi, np.arange(1.0, 61)
    since = np.clip(time - 12.3, 0, None)
    table = ramsey(2 * size * (since - 6 * (1 - np.exp(-since / 6))))
    z = np.random.default_rng(19).binomial(2000, (1 + table["z"]) / 2) / 1000 - 1
    made = qhl.Experiment(1, {"Z0": f"{size}*(t>10)"}, **ANALOG)
    result = qhl.fit(table | {"z": z, "shots": 2000}, made)
    truth = size * (1 - np.exp(-np.clip(result.times - 12.3, 0, None) / 6))
    assert (result.converged, result.fits) == (True, True)
    assert np.mean(np.abs(result.values - truth) < 1.96 * result.stderr) > 0.85


@pytest.mark.parametrize("cause", ["stalled", "ran out of steps"])
def test_a_fit_that_did_not_converge_never_fits(cause, monkeypatch):
    """The start is within the χ² test's reach, and yet clearly not the optimum."""
    table = noisy(ramsey(0.2 * np.arange(1.0, 200)), 0.1) | {"stderr": 0.1}
    made = qhl.Experiment(1, {"Z0": 0.10013}, constant=["Z0"], **ANALOG)
    assert qhl.fit(table, made).fits
    for name, value in {"STARTS": 0, "SCREENED_STARTS": 0, "WANDERS": 0, "SPAN_SLACK": 0}.items():
        monkeypatch.setattr(settings, name, value)
    monkeypatch.setattr(settings, "RECORD_SLACK", 0)
    if cause == "stalled":
        true_cost = RecordLikelihood.cost
        monkeypatch.setattr(
            RecordLikelihood, "cost", lambda own, vector: true_cost(own, 0 * vector)
        )
    else:
        monkeypatch.setattr(settings, "MOVES", 0)
    result = qhl.fit(table, made)
    assert (result.converged, result.fits) == (False, None)
    assert np.isnan(result.stderr).all()
    assert f"did not converge (it {cause})" in " ".join(result.warnings)


@pytest.mark.parametrize(
    "pulse",
    [
        "0.5 + 6*(1.07 < t < 1.17)",
        ([1.07, 1.12, 1.17], [0.5, 12.5, 0.5]),
        "0.5 + 16.926*exp(-((t - 1.1)/0.02)**2)",
    ],
)
def test_the_window_average_is_that_of_the_pulse_and_not_of_its_samples(pulse):
    made = qhl.Experiment(
        1, {"X0": pulse}, constant=["X0"], duration=4, steps=16, probes=["Z0+", "Y0+"],
        backend="model", shots=10**4, **ANALOG,
    )  # fmt: skip
    mean = qhl.run(made).differences[0]
    assert mean.programmed == pytest.approx(0.65, abs=1e-5)
    assert mean.learned == pytest.approx(0.65, abs=0.002)


def test_a_result_with_a_lambda_pickles():
    made = qhl.Experiment(
        1, {"X0": lambda t: 1 + t / 4}, duration=2, steps=6, gamma=0.8, backend="model"
    )
    result = qhl.run(made)
    again = pickle.loads(pickle.dumps(result))  # noqa: S301
    assert again.at(1.0) == pytest.approx(result.at(1.0))
    assert np.array_equal(again.sample(3), result.sample(3))
    assert result.experiment.hamiltonian == made.hamiltonian


@pytest.mark.parametrize("banded", [False, True])
def test_draws_agree_with_the_bands_and_carry_the_correlations(banded, monkeypatch):
    for name in ("LARGEST_DENSE", "NEIGHBORHOOD") * banded:
        monkeypatch.setattr(settings, name, 0)
    truth = qhl.chain(8 if banded else 2, {"X": "1 + 0.4*sin(2*t)", "YY": 0.5})
    made = blind(truth, 8 if banded else 2, duration=1.5, steps=10, method="smooth", shots=20_000)
    result = qhl.run(made)
    draws = result.sample(1500, seed=1)
    assert draws.shape == (1500, *result.values.shape)
    assert np.mean(np.abs(draws - result.values) < 1.96 * result.stderr) == pytest.approx(
        0.95, abs=0.02
    )
    means = draws.mean(axis=2).std(axis=0) / [entry.stderr for entry in result.differences]
    assert np.median(means) == pytest.approx(1, abs=0.15)
    assert np.array_equal(result.sample(5, seed=2), result.sample(5, seed=2))


def test_a_decay_that_changes_in_time_matches_qutip(tmp_path):
    def rate(t):
        return 0.1 + 0.5 * np.exp(-(((t - 1.5) / 0.5) ** 2))

    times, rows = np.linspace(0.1, 3, 30), []
    jumps = [[oracles.lowering(0, 1), lambda t: np.sqrt(rate(t))]]
    for probe in ("Z0-", "Z0+", "X0+", "Y0+"):
        z = oracles.master_equation(
            {"X0": lambda t: 0.7}, (0.2,), probe, times, ["X0", "Y0", "Z0"], jumps
        )
        rows += [(probe, "XYZ"[a], times[k], z[k, a]) for k, a in np.ndindex(z.shape)]
    table = dict(
        zip(("probe", "basis", "time", "z"), map(np.array, zip(*rows, strict=True)), strict=True)
    )
    tables = [noisy(table, 0.004, seed) | {"qubit": 0, "stderr": 0.004} for seed in range(6)]
    made = qhl.Experiment(
        1, constant=["X0"], learn_rates=["relaxation"], gamma=0.2, evolution="continuous"
    )
    held, table = [], tables[-1]
    for result in (qhl.fit(one, made) for one in tables):
        found = result.rates["relaxation 0"]
        assert result.fits
        assert rms(found.values - rate(result.times)) < 2 * rms(found.stderr) < 0.06
        held.append(np.abs(found.values - rate(result.times)) < 1.96 * found.stderr)
    assert np.mean(held) > 0.88
    result.save(tmp_path)
    stored = json.loads((tmp_path / "summary.json").read_text())["rates"]["relaxation 0"]
    assert stored["values"] == found.values.tolist()
    assert "decay rates that were learned" in (tmp_path / "report.html").read_text()
    assert qhl.fit(table, replace(made, learn_rates=None, learn_noise=True)).fits is False


def test_single_shots_give_a_changing_decay():
    """The shots come from Kraus operators here, with a dephasing that rises from 0."""
    made = qhl.Experiment(
        1, {"X0": 1.0}, constant=["X0"], learn_rates=["dephasing 0"], duration=3, steps=12,
        gamma=0.8, probes=["Z0+", "Y0+", "X0+"],
    )  # fmt: skip
    rate, random = 0.3 * made.midpoints**2 / 3, np.random.default_rng(0)
    turn = oracles.step_unitary({"X0": lambda t: 1.0}, 1, 0, made.dt, "trotter1")
    bits = np.zeros((3, 20_000, 12, 1), dtype=int)
    rho = np.repeat([[oracles.density(p).full()] for p in made.probes], 20_000, axis=1)
    for step in range(12):
        rho, strength = turn @ rho @ turn.conj().T, np.sqrt(1 - np.exp(-0.4)) if step < 11 else 1
        z = (rho[..., 0, 0] - rho[..., 1, 1]).real
        bits[:, :, step, 0] = random.random(z.shape) > (1 + strength * z) / 2
        kraus = np.array([oracles.kraus(0, 1, strength, x) for x in (1, -1)])[bits[:, :, step, 0]]
        rho = kraus @ rho @ kraus * np.exp(-rate[step] * made.dt * (1 - np.eye(2)))
        rho /= np.trace(rho, axis1=2, axis2=3)[..., None, None]
    result = qhl.fit(qhl.Shots.from_bits(bits, made.probes), made)
    found = result.rates["dephasing 0"]
    assert (result.method, result.fits) == ("trajectory", True)
    assert np.abs((found.values - rate) / found.stderr).max() < 3
    assert found.values[9] - found.values[1] == pytest.approx(rate[9] - rate[1], abs=0.12)


def test_a_rate_can_be_learned_and_planned_with_no_term(tmp_path):
    made = qhl.Experiment(
        1, learn_rates=["relaxation"], duration=4, steps=8, gamma=0.5, backend="model"
    )
    result = qhl.run(made, tmp_path)
    found = result.rates["relaxation 0"]
    assert np.all(np.abs(found.values) < 3 * found.stderr)
    assert "The rate relaxation 0 starts at" in str(result)
    assert 0 < qhl.plan(made).forecasts["smooth"]["relaxation 0"] < 0.1


def test_exact_data_without_errors_converges_and_is_not_doubted():
    time = np.linspace(0, 4, 41)
    phase, probe = 2 * (1 - np.cos(time)), ["Z0+"] * 41 + ["Y0+"] * 41
    table = {
        "probe": probe,
        "qubit": 0,
        "time": np.tile(time, 2),
        "z": np.append(np.cos(phase), np.sin(phase)),
    }
    result = qhl.fit(table, qhl.Experiment(1, learn=["X0"], **ANALOG))
    assert (result.converged, len(result.warnings)) == (True, 1)
    assert result.values[0] == pytest.approx(np.sin(result.times), abs=2e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"learn_rates": ["relaxtion"]}, "did you mean 'relaxation'"),
        ({"learn_rates": ["dephasing 1"]}, "one qubit from 0 to 0"),
        ({"learn_rates": "dephasing"}, "must be a list"),
        ({"learn_rates": ["dephasing"], "learn_noise": False}, "cannot be false"),
    ],
)
def test_bad_rates_get_one_clear_error(changes, message):
    with pytest.raises(qhl.InputError, match=message):
        qhl.Experiment(1, constant=["X0"], **ANALOG, **changes)


@pytest.mark.parametrize("seed", [110145, 110182])
def test_noisy_averages_that_hardly_fix_their_terms_name_no_leak(seed, monkeypatch):
    monkeypatch.setattr("experiments.benchmarks.problems.RESERVED_SEEDS", 0)
    found = scoring.score(seed, "smooth")
    assert not any("leakage" in warning for warning in found["warnings"])
    assert max(term["rms"] for term in found["terms"]) < 2
