"""What a lab asks first of a Rabi or Ramsey fringe, and of a pulse that sets in late."""

import numpy as np
import pytest

import qhl
from tests.helpers import errors

RAMSEY = qhl.Experiment(
    1, constant=["Z0"], learn_noise=True, evolution="continuous", mode="projective", unit="us"
)


def fringe(**more):
    time = np.arange(0, 20.1, 0.25)
    chance = 0.03 + 0.46 * (1 - np.cos(2 * np.pi * 0.4 * time) * np.exp(-time / 15))
    p1 = np.random.default_rng(0).binomial(1000, chance) / 1000
    return {"probe": "X0+", "qubit": 0, "time": time, "p1": p1, "shots": 1000} | more


def test_a_ramsey_fringe_gives_t2_and_its_verdict():
    result = qhl.fit(fringe(basis="X"), RAMSEY)
    (t2,) = (entry for entry in result.noise if entry.name == "T2")
    assert (t2.value, t2.unit) == (pytest.approx(15, abs=3 * t2.stderr), "µs")
    assert t2.stderr < 0.5
    assert "Verdict: good." in str(result)
    assert "rad/µs" in result.plot().get_supylabel()


def test_a_ramsey_fringe_without_its_basis_is_told_so():
    result = qhl.fit(fringe(), RAMSEY)
    assert result.verdict == "wrong"
    assert any("No term can move these records" in warning for warning in result.warnings)


@pytest.mark.parametrize("seed", range(3))
def test_the_band_holds_at_the_onset_of_a_delayed_rise(seed):
    made = qhl.Experiment(
        1, planted={"Z0": "0.157*(1 - exp(-max(t - 12.3, 0)/6))"}, learn=["Z0"], duration=60,
        steps=60, evolution="continuous", mode="projective", probes=["X0+"], bases=["X", "Y"],
        backend="model", seed=seed,
    )  # fmt: skip
    result = qhl.fit(qhl.simulate(made), made)
    assert np.abs(errors(result, made) / result.stderr).max() < 3
