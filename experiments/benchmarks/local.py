"""The paper's estimator: its floor, its spread, its guarantee and its speed."""

from dataclasses import replace

import numpy as np
import qutip

import qhl
from experiments.benchmarks.dense import dense_local, density, matrix
from experiments.benchmarks.measures import timed
from experiments.paper.chain import (
    SIZES,
    blind_chain,
    largest_error,
    long_record,
    minimal_probes,
    scaling_error,
    scaling_study,
)
from qhl.dynamics.simulation import exact_expectations
from qhl.estimate.local.steps import local_problems, reconstruct


def floor() -> None:
    """Err on the paper's noiseless records, for n = 2, 4, 6, 8"""
    variants = {
        "the paper": {},
        "weighted merge": {"merge": "weighted"},
        "rk4": {"update": "rk4"},
        "rk4, weighted": {"update": "rk4", "merge": "weighted"},
        "Euler, sharp filter": {"window": 7, "order": 6},
        "rk4, sharp filter": {"update": "rk4", "window": 7, "order": 6},
    }
    records = {n: qhl.paper_records(scaling_study(n), noiseless=True) for n in SIZES}
    for name, options in variants.items():
        studies = [scaling_study(n, **options) for n in SIZES]
        errors = [scaling_error(qhl.fit(records[e.qubits], e), e) for e in studies]
        print(f"  {name}:", *(f"{error:.2g}" for error in errors), flush=True)
    for qubits in SIZES:
        study = scaling_study(qubits)
        result, seconds = timed(qhl.fit, records[qubits], study, method="smooth")
        print(f"  smooth, n = {qubits}: {scaling_error(result, study):.2g} in {seconds:.0f} s")


def spread() -> None:
    """six qubits, the largest ‖Δμ‖₂ on [0.2, 3] over 20 seeds"""
    for experiment in (long_record(), long_record(probes=minimal_probes(6))):
        noisy = qhl.paper_records(experiment)
        clean = qhl.paper_records(experiment, noiseless=True).z
        errors = []
        for seed in range(20):
            z = np.random.default_rng(seed).normal(clean, noisy.stderr)
            errors.append(largest_error(qhl.fit(replace(noisy, z=z), experiment), experiment))
        low, middle, high = np.quantile(errors, [0, 0.5, 1])
        print(f"  {len(noisy.probes)} probes: {low:.2f} to {high:.2f}, median {middle:.2f}")


def plain_errors(experiment: qhl.Experiment, seeds: int) -> np.ndarray:
    """‖Δμ‖₂ (seed, step) of the theorem's estimator, with forward differences and ±1 outcomes."""
    probes, qubits = qhl.choose_probes(experiment), experiment.qubits
    shape = (len(probes), -1, qubits)
    start = qhl.paper_records(experiment, noiseless=True).z.reshape(shape)[:, :1]
    z = np.concatenate([start, exact_expectations(experiment, probes)], axis=1).transpose(1, 2, 0)
    strength = np.sqrt(1 - np.exp(-2 * experiment.monitoring[0] * experiment.dt))
    times, ones = experiment.record_times - experiment.dt, np.ones(z.shape[1:])
    problems, errors = local_problems(experiment.blinded(), probes, range(qubits), times), []
    for seed in range(seeds):
        plus = np.random.default_rng(seed).binomial(experiment.shots, (1 + strength * z) / 2)
        slopes = np.diff((2 * plus / experiment.shots - 1) / strength, axis=0) / experiment.dt
        values = reconstruct(problems, slopes, ones, ones, experiment.local).values
        errors.append(
            np.linalg.norm(values - experiment.applied(experiment.varying_terms, times), axis=0)
        )
    return np.array(errors)


def bound() -> None:
    """how often the 95% bound fails at any of 5 steps, two qubits, 200 seeds"""
    for name, dt, shots in (("noise rules", 2e-4, 10**12), ("step rules", 0.02, 10**15)):
        experiment = blind_chain(
            2,
            duration=5 * dt,
            steps=5,
            gamma=0.5,
            shots=shots,
            evolution="continuous",
            final="weak",
        )
        errors = plain_errors(experiment, 200)
        for corrected in (False, True):
            total = qhl.paper_guarantee(experiment, corrected=corrected).total
            print(
                f"  {name}, {'corrected' if corrected else 'as printed'}: fails in "
                f"{(errors > total).any(axis=1).mean():.0%}; at t = 0 the bound is {total[0]:.2g} "
                f"and the median error {np.median(errors[:, 0]):.2g}"
            )


def speed() -> None:
    """six qubits, 36 probes"""
    experiment = long_record()
    records = qhl.paper_records(experiment)
    qhl.fit(qhl.paper_records(scaling_study(2)), scaling_study(2))  # loads the kernels
    result, ours = timed(qhl.fit, records, experiment)
    z = records.z.reshape(36, -1, 6)
    arguments = (z, experiment.probes, result.terms, 1e-3, experiment.dt, 499)
    values, theirs = timed(dense_local, *arguments)
    print(
        f"  local: {ours:.1f} s, dense NumPy: {theirs:.1f} s, ratio {theirs / ours:.1f}; they "
        f"differ by {np.abs(values - result.values).max():.0e}"
    )

    experiment = blind_chain(6, duration=3, steps=30, gamma=0.2, evolution="continuous")
    times = np.append(0, experiment.record_times)

    def operator(term: str) -> qutip.Qobj:
        return qutip.Qobj(matrix(term, 6)).to("csr")

    def mesolve() -> np.ndarray:
        drive = [
            [operator(f"X{j}"), lambda t, j=j: 1 + 0.5 * np.cos(np.pi * t + j)] for j in range(6)
        ]
        pairs = [operator(f"Y{j} Y{j + 1}") for j in range(5)]
        drive += [0.5 * sum(pairs), [sum(pairs[::2]), lambda t: 0.2 * t]]
        zs = [operator(f"Z{j}") for j in range(6)]
        jumps = [np.sqrt(0.1) * z for z in zs]
        # One solver for all probes, at the loosest tolerance that still gives 10⁻⁴.
        solver = qutip.MESolver(qutip.QobjEvo(drive), jumps, options={"atol": 1e-7, "rtol": 1e-5})
        runs = [solver.run(qutip.Qobj(density(p)), times, e_ops=zs) for p in experiment.probes]
        return np.real([run.expect for run in runs]).transpose(0, 2, 1)[:, 1:]

    expected, theirs = timed(mesolve)
    runs = [timed(exact_expectations, experiment, experiment.probes) for _ in range(3)]
    found, ours = min(runs, key=lambda run: run[1])
    print(
        f"  engine: {ours:.2f} s, mesolve: {theirs:.1f} s, ratio {theirs / ours:.0f}; they differ "
        f"by {np.abs(found - expected).max():.0e}"
    )


BENCHMARKS = (floor, spread, bound, speed)
