from dataclasses import replace

import numpy as np
import pytest

import qhl
from tests.helpers import blind, rms

STEADY = {"X0": 1.0, "Y1": 0.8, "Y0 X1": 0.5}
BASE = blind(STEADY, 2, constant=list(STEADY), steps=12, shots=1000)


def test_the_projective_forecast_has_its_closed_form():
    # A shot at time t carries the information (2t)² about a Rabi frequency.
    made = blind({"X0": 0.4}, 1, constant=["X0"], probes=["Z0+"], steps=3, shots=30_000)
    expected = (10_000 * np.sum((2 * made.record_times) ** 2)) ** -0.5
    assert qhl.plan(made).forecasts["projective"]["X0"] == pytest.approx(expected, rel=0.01)


def test_forecasts_match_the_fits_and_the_advice_meets_its_target():
    plan = qhl.plan(BASE, target=0.004)
    for method in ("smooth", "trajectory"):
        obtained = qhl.run(BASE, method=method).stderr[:, 0]
        assert list(plan.forecasts[method].values()) == pytest.approx(obtained, rel=0.15)
    advised = replace(BASE, gamma=plan.recommendation.gamma, shots=plan.recommendation.shots)
    assert qhl.run(advised).stderr.max() == pytest.approx(0.004, rel=0.2)


def test_an_invisible_term_is_forecast_as_undetermined():
    plan = qhl.plan(blind({"X0": 1.0, "Z1": 0.3}, 2, constant=["X0", "Z1"], steps=6))
    assert plan.forecasts["smooth"]["Z1"] == np.inf
    assert "undetermined" in str(plan)


def test_optimized_probes_beat_random_ones_without_seeing_what_is_planted():
    made = replace(BASE, hamiltonian=STEADY, planted=None, method="smooth")

    def forecast(kind, seed):
        design = qhl.ProbeDesign(kind, 4, seed)
        return rms(list(qhl.plan(replace(made, probes=design)).forecasts["smooth"].values()))

    assert forecast("optimized", 0) < min(forecast("random", seed) for seed in range(3))
    made = replace(made, probes=qhl.ProbeDesign("optimized", 4))
    assert qhl.choose_probes(made) == qhl.choose_probes(replace(made, planted={"X0": 3}))


def test_the_command_shows_cost_forecast_and_guarantee(command, tmp_path):
    from qhl.files.experiment_file import experiment_text

    (tmp_path / "e.toml").write_text(experiment_text(BASE))
    status, out, _ = command("plan", tmp_path / "e.toml")
    assert status == 0
    for part in (
        "18,000",
        "trajectory",
        "gamma =",
        "D = 2",
        "smallest singular value",
        "deterministic",
    ):
        assert part in out
