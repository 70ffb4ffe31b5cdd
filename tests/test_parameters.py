"""Named parameters: how they are stated, fitted, forecast and shown."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import qhl
from qhl.files.experiment_file import experiment_text, parse_experiment
from qhl.model.expression import Expression, edges
from tests.helpers import coverage, errors, rms

ANALOG = {"evolution": "continuous", "mode": "projective"}
TIME = np.arange(1.0, 61)
FILTERED = qhl.Experiment(
    1, {"Z0": "0.157*(1 - exp(-max(t - delay, 0)/tau))"},
    parameters={"tau": {"start": 3.0, "min": 0.01}, "delay": 10.0}, **ANALOG,
)  # fmt: skip
SHARED = qhl.Experiment(
    2, {"X0": "scale*(1 + 0.3*cos(2*t))", "Y1": "0.8*scale", "Y0 X1": "0.5*(1 - exp(-t/rise))"},
    parameters={"scale": 1.0, "rise": {"start": 0.5, "min": 0.01}},
    planted={"scale": 1.1, "rise": 0.8}, duration=3, steps=15, gamma=0.6, backend="model",
)  # fmt: skip


def ramsey(phase, seed=0):
    z = np.concatenate([np.cos(phase), np.sin(phase)])
    z = z + np.random.default_rng(seed).normal(0, 0.02, len(z))
    basis = ["X"] * 60 + ["Y"] * 60
    return {
        "probe": "X0+",
        "qubit": 0,
        "time": np.tile(TIME, 2),
        "basis": basis,
        "z": z,
        "stderr": 0.02,
    }


def filtered_phase(tau, delay):
    since = np.clip(TIME - delay, 0, None)
    return 0.314 * (since - tau * (1 - np.exp(-since / tau)))


def direct_fit(phase, table, start):
    """Least squares on the closed form: values and their covariance."""

    def model(_, *numbers):
        return np.concatenate([np.cos(phase(*numbers)), np.sin(phase(*numbers))])

    return optimize.curve_fit(
        model, None, table["z"], start, np.full(120, 0.02), absolute_sigma=True
    )


def test_a_filtered_step_matches_a_direct_fit_of_its_closed_form():
    table = ramsey(filtered_phase(6, 12.3))
    values, matrix = direct_fit(filtered_phase, table, (6, 12.3))
    result, stderr = qhl.fit(table, FILTERED), np.sqrt(matrix.diagonal())
    tau, delay = result.parameters["tau"], result.parameters["delay"]
    assert [tau.value, delay.value] == pytest.approx(values, abs=0.15 * stderr.min())
    assert [tau.stderr, delay.stderr] == pytest.approx(stderr, rel=0.03)
    assert tau.correlations["delay"] == pytest.approx(matrix[0, 1] / stderr.prod(), abs=0.01)
    assert (result.fits, result.warnings, result.significant_terms) == (True, (), ("Z0",))
    assert result.at(18.3)["Z0"] == pytest.approx(0.157 * (1 - np.exp(-1)), abs=0.002)


@pytest.mark.parametrize("edge", ["(t > delay)", "step(t - delay)"])
@pytest.mark.parametrize("start", [0.0, 10.0, 13.5])
def test_the_time_of_a_sharp_edge_is_learned(edge, start):
    def phase(delay):
        return 0.2 * np.clip(TIME - delay, 0, None)

    table = ramsey(phase(12.3))
    values, matrix = direct_fit(phase, table, [12.3])
    made = qhl.Experiment(1, {"Z0": f"0.1*{edge}"}, parameters={"delay": start}, **ANALOG)
    result = qhl.fit(table, made)
    assert result.parameters["delay"].value == pytest.approx(values[0], abs=0.003)
    assert result.parameters["delay"].stderr == pytest.approx(matrix[0, 0] ** 0.5, rel=0.03)
    mean = result.differences[0]
    assert mean.learned == pytest.approx(0.1 * (60 - values[0]) / 60, abs=1e-5)
    assert mean.stderr == pytest.approx(0.1 / 60 * matrix[0, 0] ** 0.5, rel=0.03)


@pytest.mark.parametrize("method", ["smooth", "trajectory"])
def test_terms_share_a_parameter_and_plan_forecasts_its_error(method):
    result, forecast = qhl.run(SHARED, method=method), qhl.plan(SHARED).forecasts[method]
    assert (result.fits, result.warnings, result.terms) == (True, (), SHARED.terms)
    for name, truth in SHARED.planted.items():
        found = result.parameters[name]
        assert abs(found.value - truth) < 3 * found.stderr < 0.3 * truth
        assert forecast[name] == pytest.approx(found.stderr, rel=0.2)


@pytest.mark.parametrize("method", ["smooth", "trajectory"])
def test_parameters_beside_a_free_function(method):
    made = replace(
        SHARED, planted={**SHARED.planted, "Z1": "0.4*sin(2*t)"}, learn=["Z1"], shots=3000
    )
    result = qhl.run(made, method=method)
    assert (
        abs(result.parameters["scale"].value - 1.1) < 3 * result.parameters["scale"].stderr < 0.03
    )
    # Flat at its mean, Z1 would be off by 0.28.
    assert rms(errors(result, made)[0]) < 0.15
    assert coverage(result, made) > 0.8


def test_circuits_apply_the_planted_value_and_estimators_never_see_it():
    made = replace(SHARED, backend="aer", shots=150, steps=6, probes=qhl.ProbeDesign(count=6))
    shots = qhl.simulate(made)
    result, misled = qhl.fit(shots, made), qhl.fit(shots, replace(made, planted={"scale": 9}))
    assert result.parameters["scale"].value == pytest.approx(1.1, abs=0.05)
    assert result.parameters == misled.parameters
    assert not hasattr(made.setup(), "planted")
    assert made.setup().applied(["Y1"], 0).item() == 0.8


@pytest.mark.parametrize(
    ("formula", "starts", "loose"),
    [
        ("a*b", {"a": 0.3, "b": 0.3}, {"a", "b"}),
        ("a + b*(t > 70)", {"a": 0.09, "b": 1.0}, {"b"}),
        ("a*(1 - exp(-t/b))", {"a": 0.09, "b": {"start": 0.01, "min": 1e-4}}, {"b"}),
    ],
)
def test_a_parameter_that_the_data_cannot_fix_is_named(formula, starts, loose):
    made = qhl.Experiment(1, {"Z0": formula}, parameters=starts, **ANALOG)
    result = qhl.fit(ramsey(0.2 * TIME), made)
    assert set(result.unidentifiable) == loose
    assert {name for name, p in result.parameters.items() if np.isnan(p.stderr)} == loose
    assert all(f" {name}" in result.warnings[0] for name in loose)
    assert result.fits
    assert result.values[0, 5:] == pytest.approx(0.1, abs=2e-4)


@pytest.mark.parametrize(
    ("formula", "starts", "truth"),
    [
        ("0.3*cos(w*t)", {"w": 3}, {"w": 6}),  # a side lobe at the start passes the goodness of fit
        ("1 + a*sin(w*t)", {"a": 0.1, "w": 3}, {"a": 0.15, "w": 7}),
        ("a**2", {"a": {"start": 0, "min": 0}}, {"a": 0.8}),  # no slope at the start
        ("sqrt(p)", {"p": 0}, {"p": 0.5}),
    ],
)
def test_a_poor_start_does_not_end_in_a_false_optimum(formula, starts, truth):
    made = qhl.Experiment(
        1, {"X0": formula}, parameters=starts, planted=truth, duration=4, steps=30, gamma=0.5,
        backend="model", shots=300, seed=2,
    )  # fmt: skip
    result = qhl.run(made)
    for name, value in truth.items():
        assert (
            abs(result.parameters[name].value - value)
            < 3.5 * result.parameters[name].stderr
            < value
        )


def test_a_rise_within_one_step_gets_no_narrow_interval():
    made = qhl.Experiment(
        1, {"X0": "1 - exp(-max(t - delay, 0)/tau)"}, parameters={"delay": 1, "tau": 0.01},
        planted={"delay": 1.5, "tau": 0.02}, duration=4, steps=30, gamma=0.5, backend="model",
    )  # fmt: skip
    delay = qhl.run(made).parameters["delay"]
    assert delay.value == pytest.approx(1.5, abs=made.dt)
    assert not abs(delay.value - 1.5) > 3 * delay.stderr


def test_a_term_is_tested_whole_where_a_parameter_and_a_constant_share_it():
    made = replace(SHARED, constant=["X0", "Y1"], planted={"Y1": 0.2})
    assert qhl.run(made).significant_terms == ("Y1",)


def test_a_bound_holds_and_is_stated():
    bounded = {"tau": {"start": 3.0, "min": 0.01, "max": 5.8}, "delay": 10.0}
    table = ramsey(filtered_phase(6, 12.3))
    result = qhl.fit(table, replace(FILTERED, parameters=bounded))
    delay, _ = direct_fit(lambda delay: filtered_phase(5.8, delay), table, [12.3])
    assert result.parameters["tau"].value == pytest.approx(5.8)
    assert result.parameters["delay"].value == pytest.approx(delay[0], abs=0.005)
    assert any("tau is held at its bound" in warning for warning in result.warnings)


def test_a_parameter_whose_sign_is_open_keeps_its_size():
    table = ramsey(0.2 * TIME) | {"basis": "X"}
    table = table | {"time": TIME, "z": table["z"][:60]}
    made = qhl.Experiment(1, {"Z0": "detuning/2"}, parameters={"detuning": 0.05}, **ANALOG)
    result = qhl.fit(table, made)
    found = result.parameters["detuning"]
    assert set(result.unidentifiable) == {"Z0", "detuning"}
    assert abs(abs(found.value) - 0.2) < 3 * found.size_stderr < 0.001 < found.stderr


def test_the_unit_of_a_parameter_does_not_matter():
    table = ramsey(filtered_phase(6, 12.3))
    seconds = qhl.Experiment(
        1, {"Z0": "1.57e8*(1 - exp(-max(t - delay, 0)/tau))"},
        parameters={"tau": 3e-9, "delay": 0}, **ANALOG,
    )  # fmt: skip
    found = qhl.fit(table | {"time": table["time"] * 1e-9}, seconds).parameters
    for name, entry in qhl.fit(table, FILTERED).parameters.items():
        assert found[name].value * 1e9 == pytest.approx(entry.value, abs=0.02)
        assert found[name].stderr * 1e9 == pytest.approx(entry.stderr, rel=0.03)


def test_the_commands_store_and_show_parameters(command, tmp_path):
    (tmp_path / "e.toml").write_text(experiment_text(SHARED))
    status, out, _ = command("run", tmp_path / "e.toml", "--out", tmp_path / "run")
    assert (status, "parameter" in out, "rise" in out) == (0, True, True)
    stored = json.loads((tmp_path / "run" / "summary.json").read_text())["parameters"]
    again = pickle.loads(pickle.dumps(qhl.fit(tmp_path / "run")))  # noqa: S301
    assert stored["rise"]["value"] == again.parameters["rise"].value
    assert stored["rise"]["stderr"] == again.parameters["rise"].stderr
    assert '<td class="text">rise</td>' in (tmp_path / "run" / "report.html").read_text()
    assert "  rise" in command("plan", tmp_path / "e.toml")[1]
    assert parse_experiment(experiment_text(SHARED)).parameters == SHARED.parameters


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hamiltonian": {"X0": "scael*rise"}}, "'scael' .* did you mean 'scale'"),
        ({"parameters": None, "planted": None}, "'scale' .* \\[parameters\\]"),
        ({"planted": {"rize": 1}}, "did you mean 'rise'"),
        ({"planted": {"rise": "t"}}, "planted: rise: must be a real number"),
        ({"parameters": {"scale": 1, "rise": 1, "idle": 1}}, "no expression .* uses 'idle'"),
        ({"parameters": {"t": 1}}, "already has a meaning"),
        ({"parameters": {"X1": 1}}, "already has a meaning"),
        ({"parameters": {"a b": 1}}, "is not a name"),
        ({"parameters": {"rise": {"start": 1, "min": 2}}}, "rise: the start, 1, is outside"),
        ({"parameters": {"rise": {"strat": 1}}}, "did you mean 'start'"),
        ({"parameters": {"rise": {"min": 1}}}, "start: is missing"),
        ({"method": "local"}, "local estimator learns only free terms"),
    ],
)
def test_bad_parameters_get_one_clear_error(changes, message):
    with pytest.raises(qhl.InputError, match=message):
        qhl.run(replace(SHARED, **changes))


def test_builders_take_parameters():
    made = qhl.Experiment(
        3,
        qhl.chain(3, {"X": "drive", "ZZ": 0.2}),
        parameters={"drive": 2},
        gamma=1,
        evolution="continuous",
    )
    assert made.unknown_terms == ("X0", "X1", "X2")
    assert replace(made, parameters={"drive": 3}).applied("X1", 0).item() == 3


@given(st.floats(0.01, 0.9), st.floats(1e-7, 0.09))
def test_the_edges_of_any_box_are_found(start, width):
    found = edges(Expression(f"t*({start} < t <= {start + width})"), 1.0)
    assert np.abs(found[:, None] - [start, start + width]).min(axis=0).max() < 1e-12
    assert np.abs(found[:, None] - [start, start + width]).min(axis=1).max() < 1e-12
