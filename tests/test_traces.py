"""Voltage traces: the filter against QuTiP, and data that breaks its assumptions."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import qhl
from experiments.benchmarks.lab import qutip_traces
from qhl.estimate.likelihood.observations import observe
from qhl.estimate.likelihood.traces import trace_likelihood
from qhl.estimate.unknowns import make_unknowns
from qhl.model.noise import amplifier_noise
from qhl.records.traces import average_traces
from tests.helpers import errors

TRUTH = {"X0": 1.2, "X1": 0.8, "Y0 Y1": 0.5}
MADE = qhl.Experiment(
    2, planted=TRUTH, constant=list(TRUTH), evolution="continuous", duration=4, steps=40,
    gamma=1.5, efficiency=0.5, backend="model", shots=300, probes=qhl.ProbeDesign(count=8),
)  # fmt: skip


@cache
def traces():
    return qhl.simulate(MADE)


def is_right(result):
    return result.verdict == "good" and (np.abs(errors(result, MADE)) < 4 * result.stderr).all()


def test_qutips_traces_are_fitted_better_than_their_averages():
    made = replace(MADE, final="weak")
    data = qutip_traces(made, 50, seed=0)
    single, averaged = (qhl.fit(data, made, method=method) for method in (None, "smooth"))
    assert single.method == "trajectory"
    assert is_right(single)
    assert single.stderr.mean() < 0.6 * averaged.stderr.mean()


def test_simulated_traces_have_the_stated_noise_and_fit_from_a_file(tmp_path):
    assert np.diff(traces().signal, axis=2).var() / 2 == pytest.approx(1 / 0.15, rel=0.03)
    np.savez(tmp_path / "t.npz", **traces().arrays())
    result = qhl.fit(tmp_path / "t.npz", MADE, out=tmp_path / "out")
    assert is_right(result)
    assert result.stderr.max() < 0.03
    assert repr(qhl.read_result(tmp_path / "out")) == repr(result)


def test_traces_may_differ_in_length():
    whole = traces()
    lengths = np.random.default_rng(0).integers(0, 41, whole.lengths.shape)
    cut = qhl.Traces.from_signal(whole.signal, whole.probes, lengths=lengths)
    assert is_right(qhl.fit(cut, MADE))


def test_gain_offset_and_efficiency_are_learned():
    volts = replace(traces(), signal=traces().signal * [3e-3, -40] + [0.2, 5])
    with pytest.raises(qhl.InputError, match="times the variance"):
        qhl.fit(volts, MADE)
    result = qhl.fit(volts, replace(MADE, efficiency=None, learn_noise=True))
    assert is_right(result)
    truths = {"signal_gain": (3e-3, -40), "signal_offset": (0.2, 5), "efficiency": (0.5, 0.5)}
    found = [entry for entry in result.noise if entry.name in truths]
    assert len(found) == 6
    assert all(abs(e.value - truths[e.name][e.qubit]) < 4 * e.stderr for e in found)


def test_a_polarity_that_nothing_shows_is_named():
    result = qhl.fit(replace(traces(), final=None), replace(MADE, learn_noise=True))
    assert any("which way up qubit 1" in warning for warning in result.warnings)


def test_a_narrow_amplifier_is_named():
    slow = signal.lfilter([0.8], [1, -0.2], traces().signal, axis=2)
    result = qhl.fit(replace(traces(), signal=slow), MADE)
    assert result.fits is False
    assert any("narrow amplifier" in warning for warning in result.warnings)
    assert result.verdict == "wrong" or (np.abs(errors(result, MADE)) < 3 * result.stderr).all()


def test_the_scores_are_the_slopes_of_the_likelihood():
    setup, data = replace(MADE, learn_noise=True).setup(), traces()
    grid = observe(average_traces(data, setup), setup)
    grid = replace(grid, times=np.arange(41) * setup.dt)
    unknowns = make_unknowns(setup, grid, amplifier_noise(setup, 4.0))
    likelihood = trace_likelihood(unknowns, data).thinned(200)
    vector = unknowns.cautious_start() + 0.2 * unknowns.scales * (np.arange(unknowns.size) % 3) / 3
    vector[:3] = 1, 1, 0.3
    quadratic, steps = likelihood.quadratic(vector), np.diag(0.01 * unknowns.scales)
    rises = [likelihood.cost(vector - step) - likelihood.cost(vector + step) for step in steps]
    gaps = np.array(rises) / 4 / steps.diagonal() - quadratic.score
    assert (np.abs(gaps) < 0.05 * np.sqrt(quadratic.information.diagonal())).all()


@given(st.lists(st.integers(0, 5), min_size=3, max_size=3).filter(any))
def test_lengths_and_trailing_nan_say_the_same(lengths):
    samples = np.arange(30.0).reshape(1, 3, 5, 2)
    first = qhl.Traces.from_signal(samples, ["Z0+ Z1+"], lengths=[lengths])
    again = qhl.read_data(first.arrays())
    assert again.lengths.tolist() == [lengths]
    assert np.array_equal(again.signal, first.signal, equal_nan=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"signal": np.zeros((1, 3, 5))}, "must have the shape"),
        ({"signal": np.ones((1, 3, 5, 2)) * 1j}, "turn I and Q"),
        (
            {"signal": np.where(np.arange(30) == 4, np.inf, 1).reshape(1, 3, 5, 2)},
            r"\[0, 0, 2, 0\]",
        ),
        ({"lengths": [[1, 2, 6]]}, "lengths: must be whole numbers from 0 to 5"),
        ({"final": np.full((1, 3, 2), -1)}, "final: must be whole numbers from 0 to 1"),
        ({"probes": ["Z0+"]}, "probe"),
    ],
)
def test_bad_traces_are_refused(change, message, tmp_path):
    np.savez(
        tmp_path / "t.npz", **{"signal": np.ones((1, 3, 5, 2)), "probes": ["Z0+ Z1+"]} | change
    )
    with pytest.raises(qhl.InputError, match=message):
        qhl.read_data(tmp_path / "t.npz")


def test_an_overstated_gamma_is_learned_and_named():
    result = qhl.fit(traces(), replace(MADE, gamma=3.0, learn_noise=True))
    assert is_right(result)
    assert any("gamma is too high" in warning for warning in result.warnings)


def test_what_the_experiment_leaves_out_is_named():
    with pytest.raises(qhl.InputError, match=r"Correct measurement\.efficiency"):
        qhl.fit(traces(), replace(MADE, efficiency=None))
    stepwise = qhl.fit(traces(), replace(MADE, evolution="trotter1"))
    assert any('evolution = "continuous"' in warning for warning in stepwise.warnings)
