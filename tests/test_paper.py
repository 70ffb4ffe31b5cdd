from dataclasses import replace

import numpy as np
import pytest

import qhl
from experiments.benchmarks.dense import dense_local
from experiments.benchmarks.local import plain_errors
from experiments.paper import chain
from tests import oracles
from tests.helpers import blind, columns, errors, exact_records, rms


def noiseless_error(qubits, method="local", **options):
    study = chain.scaling_study(qubits, **options)
    records = qhl.paper_records(study, noiseless=True)
    return chain.scaling_error(qhl.fit(records, study, method=method), study)


@pytest.mark.parametrize(
    ("qubits", "published"), list(zip(chain.SIZES, chain.PUBLISHED["noiseless"], strict=True))
)
def test_the_authors_noiseless_errors(qubits, published):
    assert noiseless_error(qubits) == pytest.approx(published, abs=1e-6)


def test_the_authors_time_step():
    assert qhl.paper_time_step(chain.long_record()) == pytest.approx(7.019e-4, abs=1e-7)
    assert chain.long_record().steps == 4986


def test_the_data_model_is_a_midpoint_unitary_then_dephasing_and_gaussian_noise():
    made = qhl.Experiment(
        3, oracles.LOPSIDED, duration=2, steps=8, gamma=0.3, probes=oracles.PROBES * 20, shots=100
    )
    rho, expected = oracles.density(oracles.PROBES[0]), []
    zs = [oracles.operator(f"Z{qubit}", 3) for qubit in range(3)]
    for time in made.midpoints:
        energy = sum(value(time) * oracles.operator(t, 3) for t, value in oracles.LOPSIDED.items())
        rho = (-0.25j * energy).expm() * rho * (0.25j * energy).expm()
        for z in zs:
            rho += (1 - np.exp(-0.3 * 0.25)) / 2 * (z * rho * z - rho)
        expected += [(z * rho).tr().real for z in zs]
    clean = qhl.paper_records(made, noiseless=True)
    assert clean.z[3:27] == pytest.approx(expected, abs=1e-5)
    noise = qhl.paper_records(made).z - clean.z
    assert noise.std() == pytest.approx(np.sqrt(1.15 / 15), rel=0.05)


def test_local_equals_a_dense_version_on_noisy_records():
    study = chain.scaling_study(3, 1e8)
    records = qhl.paper_records(study)
    result = qhl.fit(records, study)
    expected = dense_local(records.z.reshape(20, 50, 3), study.probes, result.terms, 1e-3, 0.02, 21)
    assert result.values == pytest.approx(expected, abs=1e-9)


def test_a_higher_order_update_and_a_sharp_filter_remove_the_floor():
    sharp = {"window": 7, "order": 6}
    assert noiseless_error(4, **sharp) > 0.01
    assert noiseless_error(4, update="rk4", **sharp) < 1e-3
    assert noiseless_error(4, update="rk4", merge="weighted", **sharp) < 1e-3


@pytest.mark.parametrize("qubits", [2, 4])
def test_smooth_is_a_hundred_times_below_the_floor(qubits):
    assert noiseless_error(qubits, "smooth") < noiseless_error(qubits) / 100


def test_the_weighted_merge_trusts_the_quieter_qubit():
    study = chain.scaling_study(2)
    table = columns(qhl.paper_records(study, noiseless=True))
    stderr = np.where(table["qubit"] == 0, 0.1, 0.001)
    noisy = table | {"z": np.random.default_rng(0).normal(table["z"], stderr), "stderr": stderr}
    found = [
        rms(errors(qhl.fit(qhl.Records.from_columns(**noisy), made), made)[2, 10:25])
        for made in (study, chain.scaling_study(2, merge="weighted"))
    ]
    assert found[1] < found[0] / 1.5


def test_bootstrap_error_bars_match_the_scatter_between_runs():
    study = chain.scaling_study(2, 1e8)
    runs = [qhl.fit(qhl.paper_records(replace(study, seed=s)), study).values for s in range(40)]
    result = qhl.fit(qhl.paper_records(study), chain.scaling_study(2, 1e8, bootstrap=40))
    assert np.median(result.stderr / np.std(runs, axis=0)) == pytest.approx(1, abs=0.2)


def test_local_warns_of_its_bias_on_coarse_steps():
    made = blind(chain.hamiltonian(2), 2, gamma=0.2, shots=50_000, method="local")
    assert any("bias" in warning for warning in qhl.run(made).warnings)


def test_local_names_the_time_at_which_it_becomes_ill_conditioned():
    # ⟨Y⟩ = cos 2t is the whole local matrix, and falls to a tenth at t = 0.735.
    made = blind(
        {"X0": 1.0}, 1, probes=["Y0+"], evolution="continuous", gamma=0, duration=1, steps=1000
    )
    made = replace(made, method="local", local=qhl.LocalOptions(update="rk4", bootstrap=0))
    assert "ill-conditioned at t = 0.73" in qhl.fit(exact_records(made), made).warnings[0]


def test_local_uses_known_terms_and_bridges_gaps():
    made = qhl.Experiment(
        2, {"Z0": 0.7, "X1": "t", "X0": 1}, planted={"X0": 0.2, "Y0 Y1": "0.5*t"}, learn=["Y0 Y1"],
        constant=["X0"], duration=1, steps=100, gamma=0.1, evolution="continuous", method="local",
        local=qhl.LocalOptions(window=9, update="rk4", bootstrap=0),
    )  # fmt: skip
    records = exact_records(made)
    result = qhl.fit(records.select(np.arange(len(records)) % 7 > 0), made)
    assert rms(errors(result, made)[:, :-5]) < 5e-3
    assert "interpolated" in result.warnings[0]


def test_smooth_bins_very_dense_records():
    made = blind(
        chain.hamiltonian(2), 2, evolution="continuous", gamma=1e-3, steps=2000, shots=10**9
    )
    result = qhl.fit(qhl.paper_records(replace(made, final="weak")), replace(made, final="weak"))
    assert len(np.unique(result.records.time)) < 300
    assert rms(errors(result, made)) < 2e-3
    assert result.fits


def test_the_printed_bound_by_hand():
    # One term and one probe: σ = 2 at t = 0, D = 0, L = 2μ + Γ, C = L²/2.
    made = blind({"X0": 0.5}, 1, probes=["Y0+"], gamma=0.1, duration=0.02, steps=2, shots=10**8)
    bound = qhl.paper_guarantee(made, 0.2, corrected=False, hamiltonian_error=0.3)
    assert bound.statistical[0] == pytest.approx(100 * np.sqrt(2 * np.log(40) / 1e8))
    bias = 2 * np.expm1(0.011) / 1.1 * (0.6 + 0.605 * 0.01) * 0.5
    sigma = 2 * np.cos(0.01) * np.exp(-0.001)
    assert bound.deterministic == pytest.approx([0, bias / sigma])
    assert bound.shots_needed[1] == pytest.approx(8e4 * np.log(40) / (0.2 * sigma - bias) ** 2)


@pytest.mark.parametrize(("dt", "shots"), [(2e-4, 10**12), (0.02, 10**15)])
def test_the_corrected_bound_holds_where_the_printed_one_fails(dt, shots):
    made = chain.blind_chain(
        2, duration=3 * dt, steps=3, gamma=0.5, shots=shots, evolution="continuous", final="weak"
    )
    found = plain_errors(made, 20)
    assert (found < qhl.paper_guarantee(made).total).all()
    assert (found > qhl.paper_guarantee(made, corrected=False).total).any(axis=1).mean() > 0.25


def test_the_theorems_shots_reach_the_target_and_a_hopeless_one_is_called_so():
    made = chain.blind_chain(
        2, duration=3e-3, steps=3, gamma=0.5, evolution="continuous", final="weak"
    )
    needed = qhl.paper_guarantee(made, 0.2).shots_needed.max()
    assert plain_errors(replace(made, shots=int(needed)), 20).max() < 0.2
    assert "bias alone" in qhl.paper_guarantee(made, 1e-4).verdict()
