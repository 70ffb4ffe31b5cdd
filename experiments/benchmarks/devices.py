"""Fake devices: what is found, what is falsely flagged, and how fast a long chain compiles."""

from dataclasses import replace
from pathlib import Path

import numpy as np

import qhl
from experiments.benchmarks.measures import timed
from qhl.backends.fake import fake_backend
from qhl.circuits.chip import describe_chip
from qhl.circuits.compiler import compile_experiment
from qhl.records.shots import join_shots
from qhl.workflow.devices import QPU_SECONDS, run_costs

PLANTED = {"X1": 0.05, "Z0": 0.05, "Z1 Z2": 0.05}
CASES = (("fake_kingston", 3), ("fake_fez", 3), ("fake_kingston", 4))
# Sampling takes most of the time, so the runs are kept; a second call only fits them again.
RUNS = Path("out/benchmarks")


def experiment_on(backend: str, qubits: int, **changes: object) -> qhl.Experiment:
    programmed = qhl.chain(qubits, {"X": [1.0, 0.8, 1.2, 0.9][:qubits], "YY": 0.5})
    return qhl.Experiment(
        qubits,
        programmed,
        constant=[*programmed, *qhl.chain(qubits, {"Z": 0, "ZZ": 0})],
        duration=3.6,
        steps=12,
        gamma=0.6,
        probes=qhl.ProbeDesign("random", 18, seed=1),
        backend=backend,
        **changes,
    )


def sampled_fit(experiment: qhl.Experiment, folder: Path) -> qhl.Result:
    qhl.submit(experiment, folder)
    return qhl.fit(folder)


def describe(result: qhl.Result) -> str:
    found = {entry.term: entry for entry in result.differences}
    values = ", ".join(f"{t} {found[t].difference:.4f} ± {found[t].stderr:.4f}" for t in PLANTED)
    return f"{values}; flagged {list(result.significant_terms)}; p = {result.p_value:.2g}"


def planted() -> None:
    """errors of 0.05 in X, Z and ZZ; 12 steps, 18 probes × 2,000 shots (1,200 at n = 4)"""
    for backend, qubits in CASES:
        shots = 2000 if qubits == 3 else 1200
        experiment = experiment_on(backend, qubits, planted=PLANTED, shots=shots)
        compiled = compile_experiment(experiment, describe_chip(fake_backend(backend)))
        print(f"  {backend}, n = {qubits}, {run_costs(compiled, [shots])[QPU_SECONDS]:.0f} QPU s")
        folder = RUNS / f"{backend}-{qubits}-planted"
        print("    with noise:", describe(sampled_fit(experiment, folder)))
        blind = qhl.fit(qhl.read_data(folder), replace(experiment, learn_noise=False))
        worst = max(abs(e.difference - PLANTED.get(e.term, 0)) for e in blind.differences)
        print(f"    noise-blind: {describe(blind)}; largest error {worst:.3f}", flush=True)


def false_alarms() -> None:
    """nothing planted: ten runs of 18 × 400 shots (150 at n = 4), then all their shots as one"""
    for backend, qubits in CASES:
        shots = 400 if qubits == 3 else 150  # Aer is five times slower on the bridged line
        experiment, flagged, parts = experiment_on(backend, qubits, shots=shots), 0, []
        for seed in range(10):
            folder = RUNS / f"{backend}-{qubits}-seed-{seed}"
            result = sampled_fit(replace(experiment, seed=seed), folder)
            parts.append(qhl.read_data(folder))
            flagged += bool(result.significant_terms or result.suggested_terms or not result.fits)
        pooled = qhl.fit(join_shots(parts), experiment)
        pulls = np.array([entry.difference / entry.stderr for entry in pooled.differences])
        print(
            f"  {backend}, n = {qubits}: {flagged} of 10 flag anything; pooled: flagged "
            f"{[*pooled.significant_terms, *pooled.suggested_terms]}, p = {pooled.p_value:.2g}, "
            f"largest pull {np.abs(pulls).max():.1f}, median stderr {np.median(pooled.stderr):.4f}",
            flush=True,
        )


def long_chain() -> None:
    """a 50-qubit chain, 36 probes × 20 steps"""
    design = qhl.ProbeDesign("random", 36)
    hamiltonian = qhl.chain(50, {"X": "1 + 0.5*cos(pi*t)", "YY": 0.5})
    experiment = qhl.Experiment(50, hamiltonian, duration=2, steps=20, gamma=0.4, probes=design)
    for name in ("fake_kingston", "fake_fez", "fake_miami"):
        compiled, seconds = timed(compile_experiment, experiment, describe_chip(fake_backend(name)))
        gates = compiled.probes[0].circuit.count_ops()
        print(f"  {name}: {seconds:.1f} s, {gates['cz'] / 20:.0f} CZ per step")


BENCHMARKS = (planted, false_alarms, long_chain)
