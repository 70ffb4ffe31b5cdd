"""Shots from matrix product states, against Aer, the exact sampler and a dense state vector."""

import logging
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest

import qhl
from qhl.backends.chains import chain_routes, is_chain, product_state, sample_chain
from qhl.backends.model import sample_shots
from qhl.dynamics.chain_kernels import follow_route, make_workspace
from qhl.dynamics.chain_operations import READ
from qhl.dynamics.channels import experiment_channels
from qhl.dynamics.lanes import LANES
from qhl.dynamics.simulation import exact_expectations
from qhl.errors import InputError
from qhl.machine import using
from qhl.model.measurement import step_strengths
from qhl.model.noise import FAILED_BRIDGE, Channel, Noise, on, qubit_levels
from tests import oracles

SEED = np.random.SeedSequence(5)


def lopsided(qubits, **changes):
    """No symmetry between qubits, nor between the two ends of a bond."""
    fields = [f"{0.7 + 0.1 * q} + 0.3*cos(2*t + {q})" for q in range(qubits)]
    terms = {"X": fields, "YY": 0.6, "Z": 0.3, "ZX": [0.5 - 0.1 * q for q in range(qubits - 1)]}
    settings = {"duration": 1.5, "steps": 5, "gamma": 1.0, "probes": qhl.ProbeDesign("random", 2)}
    return qhl.Experiment(qubits, qhl.chain(qubits, terms), **settings | changes)


def features(shots):
    """In shape (probe, shot, feature): outcomes, and products on a qubit and on neighbours."""
    x = 1 - 2 * np.array([shots.bits(probe) for probe in range(len(shots.probes))], dtype=np.int8)
    early, late = x[:, :, :-1], x[:, :, 1:]
    parts = [x, early * late, x[:, :, :-2] * x[:, :, 2:], x[..., :-1] * x[..., 1:]]
    parts += [early[..., :-1] * late[..., 1:], early[..., 1:] * late[..., :-1]]
    return np.concatenate([part.reshape(*x.shape[:2], -1) for part in parts], axis=2)


def agree(first, second):
    both = [features(first), features(second)]
    means = [values.mean(axis=1) for values in both]
    variance = sum((1 - m**2) / values.shape[1] for m, values in zip(means, both, strict=True))
    scores = (means[0] - means[1]) / np.sqrt(variance + 1e-12)
    return np.abs(scores).max() < 4.5 and np.mean(scores**2) < 1.35


def test_shots_agree_with_aer():
    made = lopsided(6, steps=4, shots=1500)
    shots = sample_chain(made, qhl.choose_probes(made), 10_000, SEED)
    assert agree(shots, qhl.simulate(made, backend="aer"))


@pytest.mark.parametrize(
    "made",
    [
        lopsided(9),
        lopsided(7, final="weak", evolution="trotter2", gamma=[1, 0, 2, 0.5, 1, 0, 1]),
        lopsided(6, mode="projective"),
        lopsided(2),
        replace(lopsided(5), hamiltonian={"Y3 Z4": 0.7, "X0": 1.0, "X2 Y3": 0.8, "Y1": 0.5}),
    ],
    ids=["weak", "weak to the end", "projective", "one pair", "loose qubits"],
)
def test_shots_agree_with_the_exact_sampler(made):
    probes = qhl.choose_probes(made)
    exact = sample_shots(made, probes, 10_000, np.random.SeedSequence(6))
    assert agree(sample_chain(made, probes, 10_000, SEED), exact)


NOISES = {
    **{
        name: qubit_levels(**{name: [0.5, 0.2, 0.8, 0.4]})
        for name in ("relaxation", "flipping", "dephasing", "depolarizing", "readout_detuning")
    },
    "preparation": qubit_levels(preparation=[0.1, 0.2, 0.05, 0.15]),
    "pair": {on("pair_depolarizing", q, q + 1): 0.2 + 0.2 * q for q in range(3)},
    "zz": {on("readout_zz", 1, 2): 0.8},
    "steered": {on("outcome_phase", q, source=s): 1.0 for q, s in ((0, 0), (1, 2), (3, 2))},
    "weak readout": qubit_levels(weak_loss=[0.3, 0.2, 0, 0.1], weak_offset=[0.1, -0.1, 0, 0]),
    "direct readout": qubit_levels(direct_loss=[0.2] * 4, direct_offset=[0.1, -0.1, 0, 0.2]),
}


@pytest.mark.parametrize("name", NOISES)
def test_each_noise_agrees_with_the_exact_sampler(name):
    # A decay of 0 selects the exact sampler's mixed states, which a misread outcome needs.
    made, noise = lopsided(4), Noise({on("dephasing", 0): 0.0} | NOISES[name])
    probes = qhl.choose_probes(made)
    exact = sample_shots(made, probes, 20_000, np.random.SeedSequence(6), noise)
    assert agree(sample_chain(made, probes, 20_000, SEED, noise), exact)
    assert not agree(sample_chain(made, probes, 20_000, SEED), exact)


@pytest.mark.parametrize("mode", ["weak", "projective"])
def test_all_noise_together_agrees_with_the_exact_sampler(mode):
    made = lopsided(6, mode=mode)
    noise = Noise({c: level / 4 for levels in NOISES.values() for c, level in levels.items()})
    probes = qhl.choose_probes(made)
    exact = sample_shots(made, probes, 8000, np.random.SeedSequence(6), noise)
    assert agree(sample_chain(made, probes, 8000, SEED, noise), exact)


def test_direct_reads_take_each_basis_in_turn():
    made = lopsided(4, mode="projective")
    probes = qhl.choose_probes(made)
    shots = sample_chain(made, probes, 10_000, SEED, bases=("X", "Y"))
    for probe, axis in enumerate("XY"):
        exact = exact_expectations(made, probes, [f"{axis}{q}" for q in range(4)])[probe]
        assert np.abs(1 - 2 * shots.bits(probe).mean(axis=0) - exact).max() < 0.04


def dense_log_likelihoods(made, probe, outcomes):
    """Of outcomes (step, qubit, shot), from state vectors that share no code with the engine."""
    qubits = made.qubits
    states = reduce(
        np.kron, [np.linalg.eigh(oracles.density(f).full())[1][:, 1:] for f in probe.split()]
    )
    terms = [oracles.operator(term, qubits).to("csr").data_as() for term in made.terms]
    for step, angles in enumerate(made.applied(made.terms, made.midpoints).T * made.dt):
        for term, angle in zip(terms, angles, strict=True):
            states = np.cos(angle) * states - 1j * np.sin(angle) * (term @ states)
        for qubit, strength in enumerate(step_strengths(made)[step]):
            z = oracles.operator(f"Z{qubit}", qubits).diag().real
            states = states * np.sqrt((1 + strength * np.outer(z, outcomes[step, qubit])) / 2)
    return np.log(np.sum(np.abs(states) ** 2, axis=0))


@pytest.mark.parametrize("cutoff", [1e-4, 1e-6, 1e-10])
def test_the_discarded_weight_tells_the_error_of_each_shots_chance(cutoff):
    made = lopsided(8, duration=3.6, steps=12, gamma=0.3)
    probe, (route,) = qhl.choose_probes(made)[0], chain_routes(made)
    draws = np.random.default_rng(1).random((len(route.kind), LANES), dtype=np.float32)
    trace = follow_route(route, product_state(probe), draws, 96, cutoff, make_workspace(8, 16))
    chances = np.where(draws < trace.chances, trace.chances, 1 - trace.chances)[route.kind == READ]
    exact = dense_log_likelihoods(made, probe, trace.outcomes.reshape(12, 8, LANES))
    # The relative entropy is half the variance of the error in the log-likelihood.
    entropy = np.mean((np.log(chances.astype(float)).sum(axis=0) - exact) ** 2) / 2
    assert entropy < 5 * trace.discarded.sum(axis=0).mean() + 1e-9
    assert entropy < 100 * cutoff


def test_a_long_chain_has_the_right_means(caplog):
    terms = {"X": 1.0, "YY": 0.5}
    settings = {"duration": 1.2, "steps": 6, "gamma": 1.0, "probes": qhl.ProbeDesign("random", 1)}
    made = qhl.Experiment(40, qhl.chain(40, terms), **settings)
    probes = qhl.choose_probes(made)
    means = 1 - 2 * sample_chain(made, probes, 4000, SEED).bits(0).mean(axis=0)
    exact = step_strengths(made) * exact_expectations(made, probes, tolerance=1e-3)[0]
    assert np.mean((means - exact) ** 2 / (1 - exact**2)) * 4000 < 1.3
    assert not caplog.records


def test_too_small_a_bond_dimension_is_reported(caplog):
    made = lopsided(8)
    with caplog.at_level(logging.WARNING, "qhl"):
        sample_chain(made, qhl.choose_probes(made), 100, SEED, most_rank=2)
    assert "bond dimension of 2" in caplog.text


class PicklingPool(ThreadPoolExecutor):
    def submit(self, *call):
        return super().submit(*pickle.loads(pickle.dumps(call)))  # noqa: S301


def test_equal_seeds_give_equal_bits_wherever_they_run():
    made = lopsided(6, shots=601)
    probes = qhl.choose_probes(made)[:1] * 2
    first = np.array(sample_chain(made, probes, 601, SEED).packed)
    with PicklingPool(2) as pool, using(pool):
        assert np.array_equal(first, sample_chain(made, probes, 601, SEED).packed)
    other = np.array(
        sample_chain(made, probes, 601, np.random.SeedSequence(5, spawn_key=(1,))).packed
    )
    # No probe, task or seed repeats another's shots.
    assert len(np.unique(np.concatenate([*first, *other]), axis=0)) > 4 * 601 - 10


def test_only_chains_are_taken():
    made = lopsided(4)
    channels = experiment_channels(made)
    assert is_chain([*channels, Channel("gate", "X1 Z2")])
    assert not is_chain([*channels, Channel("term", "X0 Y1 Z2")])
    assert not is_chain([*channels, on("outcome_phase", 0, source=2)])
    assert not is_chain([*channels, Channel(FAILED_BRIDGE, "Y0 Y1", 0)])
    probes = qhl.choose_probes(made)
    with pytest.raises(InputError, match="pair q, q"):
        sample_chain(replace(made, hamiltonian=qhl.ring(4, {"YY": 1})), probes, 10, SEED)
    with pytest.raises(InputError, match="must not be negative"):
        sample_chain(made, probes, 10, SEED, Noise({on("dephasing", 0): -0.1}))
