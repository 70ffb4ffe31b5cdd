"""Blind fits. The statistics over many seeds are in experiments/benchmarks."""

from dataclasses import replace

import numpy as np
import pytest

import qhl
from tests import oracles
from tests.helpers import averaged, blind, columns, coverage, errors, rms

DRIFT = {"X0": "1 + 0.4*sin(2*t)", "Y1": "0.8 - 0.1*t", "Y0 X1": 0.5}


def smooth(experiment):
    return qhl.run(experiment, method="smooth")


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"evolution": "trotter2", "final": "weak"},
        {"evolution": "continuous"},
        {"mode": "projective", "shots": 200},
        {"gamma": (0.7, 0.0), "shots": 20_000},
    ],
)
def test_a_blind_fit_finds_the_coefficients(settings):
    made = blind(DRIFT, 2, **settings)
    result = smooth(made)
    assert rms(errors(result, made)) < 0.05
    assert coverage(result, made) > 0.8
    assert result.p_value > 0.005
    assert result.times == pytest.approx(made.midpoints)
    assert not result.warnings


@pytest.mark.parametrize("pulse", ["2.5*exp(-((t - 1.3)/0.12)**2)", "1.5*(1 < t < 1.6)"])
def test_a_short_pulse_costs_the_rest_of_the_window_nothing(pulse):
    made = blind(DRIFT | {"X0": f"0.4 + {pulse}"}, 2, steps=40, shots=20_000)
    result = smooth(made)
    missed = errors(result, made)[0]
    assert np.abs(missed).max() < 0.4
    assert rms(missed[np.abs(result.times - 1.3) > 0.5]) < 0.015


def test_z_terms_are_seen_through_later_dynamics():
    made = blind({"X0": 1.0, "X1": 0.7, "Z0": "0.5*cos(t)", "Z0 Z1": 0.3}, 2)
    assert rms(errors(smooth(made), made)) < 0.04


def test_only_planted_errors_are_flagged():
    made = qhl.Experiment(
        2, DRIFT, planted={"X0": "0.2*sin(2*pi*t/3)", "Z0 Z1": 0.08}, learn=list(DRIFT),
        constant=["Z0 Z1", "Z1"], duration=3, steps=20, gamma=0.5, backend="model", shots=8000,
    )  # fmt: skip
    assert smooth(made).significant_terms == ("X0", "Z0 Z1")
    assert smooth(replace(made, planted=None)).significant_terms == ()


def test_what_was_planted_never_reaches_the_estimator():
    made = blind(DRIFT, 2)
    records = averaged(made)
    honest, misled = (qhl.fit(records, replace(made, planted=p)) for p in (DRIFT, {"X0": 99}))
    assert np.array_equal(honest.values, misled.values)


def test_outside_records_with_bases_gaps_repeats_and_uneven_times():
    truth = {"X0": lambda t: 1 + 0.3 * t, "Z0": lambda t: 0.6, "Z0 Y1": lambda t: 0.4 * np.cos(t)}
    random = np.random.default_rng(1)
    times, rows = np.sort(random.uniform(0.1, 3, 25)), []
    for probe in ("Z0+ Z1+", "X0+ X1+", "Y0- Z1-", "Z0- X1-"):
        names = ["Z0", "X0", "Z1", "X1"]
        values = oracles.master_equation(truth, (0.1, 0.1), probe, times, names)
        rows += [
            (probe, int(name[1]), name[0], time, z)
            for time, row in zip(times, values, strict=True)
            for name, z in zip(names, row, strict=True)
        ]
    probe, qubit, basis, time, z = zip(
        *(rows[i] for i in random.integers(400, size=400)), strict=True
    )
    z = z + random.normal(0, 0.02, 400)
    table = qhl.Records.from_columns(
        probe=probe, qubit=qubit, basis=basis, time=time, z=z, stderr=0.02
    )
    made = qhl.Experiment(2, planted=truth, learn=list(truth), gamma=0.1, evolution="continuous")
    result = qhl.fit(table, made)
    assert rms(errors(result, made)) < 0.02
    assert result.p_value > 0.005


def test_records_without_errors_get_them_from_the_scatter():
    made = blind(DRIFT, 2)
    records = averaged(made)
    bare = qhl.Records.from_columns(**columns(records) | {"stderr": np.nan, "shots": np.nan})
    result = qhl.fit(bare, made)
    assert result.p_value is None
    assert np.median(result.stderr / qhl.fit(records, made).stderr) == pytest.approx(1, abs=0.3)


def test_a_missing_term_is_reported_before_all_else():
    result = smooth(blind(DRIFT | {"Z0 Z1": 0.5}, 2, learn=list(DRIFT)))
    assert not result.fits
    assert result.warnings[0].startswith("The model does not fit")


def test_a_term_that_leaves_no_trace_gets_no_error_bar():
    result = smooth(blind({"X0": 1.0, "Z1": 0.3}, 2))
    assert result.unidentifiable == ("Z1",)
    assert np.isnan(result.stderr[1]).all()
    assert np.isfinite(result.stderr[0]).all()


def test_the_rotating_frame_is_named():
    result = smooth(blind({"X0": 1.0, "Y0": 0.5, "Z0": 0.3}, 1, steps=10))
    assert set(result.unidentifiable) == {"X0", "Y0", "Z0"}
    assert any("rotating frame" in warning for warning in result.warnings)


def test_a_sign_that_the_probes_cannot_tell_is_stated():
    made = blind({"X0": -0.8}, 1, constant=["X0"], probes=["Z0+", "Z0-"])
    result = smooth(made)
    assert np.abs(result.values) == pytest.approx(0.8, abs=0.03)
    assert (result.unidentifiable, result.significant_terms) == (("X0",), ())
    assert coverage(result, made) == 1
    near = smooth(replace(made, hamiltonian={"X0": -0.7}, planted={"X0": -0.1}))
    assert near.values == pytest.approx(-0.8, abs=0.03)
    assert near.stderr.max() < 0.02
    assert "opposite sign" in near.warnings[0]


@pytest.mark.parametrize("steps", [1, 2, 3])
def test_the_shortest_windows(steps):
    made = blind({"X0": 0.7}, 1, steps=steps, duration=0.2 * steps, shots=20_000)
    for method in ("smooth", "trajectory"):
        result = qhl.run(made, method=method)
        assert rms(errors(result, made)) < 0.05
        assert np.isfinite(result.stderr).all()


def test_the_unit_of_time_does_not_matter():
    made = blind(DRIFT, 2)
    table = columns(averaged(made))
    slow = qhl.fit(qhl.Records.from_columns(**table), made)
    in_seconds = qhl.Records.from_columns(**table | {"time": table["time"] * 1e-6})
    fast = qhl.fit(in_seconds, replace(made, duration=3e-6, gamma=0.5e6))
    assert fast.values * 1e-6 == pytest.approx(slow.values, abs=2e-3)
    assert fast.stderr * 1e-6 == pytest.approx(slow.stderr, rel=0.1)


def rotation_table(times, area, stderr=0.02):
    z = np.concatenate([np.cos(2 * area), np.sin(2 * area)])
    z += np.random.default_rng(0).normal(0, 0.02, len(z))
    probe = ["Z0+"] * len(times) + ["Y0+"] * len(times)
    return {"probe": probe, "qubit": 0, "time": np.tile(times, 2), "z": z, "stderr": stderr}


ANALOG = {"evolution": "continuous", "mode": "projective"}


@pytest.mark.parametrize("start", [5, 12])
def test_a_fast_ramp_slips_no_phase(start):
    times = np.linspace(0.025, 2, 80)
    table = rotation_table(times, start * times + 1.5 * times**2)
    result = qhl.fit(table, qhl.Experiment(1, learn=["X0"], **ANALOG))
    assert result.values[0] == pytest.approx(start + 3 * result.times, abs=0.1)


def test_a_constant_is_found_from_records_that_start_many_periods_late():
    times = np.linspace(10, 12, 41)
    result = qhl.fit(rotation_table(times, 5 * times), qhl.Experiment(1, constant=["X0"], **ANALOG))
    assert result.values == pytest.approx(5, abs=0.002)


def test_too_few_records_for_a_scatter_give_no_error_bar_and_percentages_are_refused():
    made = qhl.Experiment(1, constant=["X0"], **ANALOG)
    table = rotation_table(np.array([0.2]), np.array([0.2]), stderr=np.nan)
    assert np.isnan(qhl.fit(table, made).stderr).all()
    with pytest.raises(qhl.InputError, match="percentage"):
        qhl.fit(table | {"z": 100 * table["z"]}, made)
