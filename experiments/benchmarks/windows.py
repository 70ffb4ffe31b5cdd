"""Single shots of large coupled systems, filtered in windows. All shots are true ones."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any
from unittest import mock

import networkx as nx
import numpy as np

import qhl
from experiments.benchmarks.chains import device_noise
from experiments.benchmarks.cluster import Meter
from experiments.benchmarks.devices import FIRST_SEED
from experiments.benchmarks.measures import rms, timed
from experiments.benchmarks.scale import fit_and_measure, heavy_hex
from qhl.backends.chains import sample_chain
from qhl.backends.model import sample_shots
from qhl.machine import using
from qhl.model.noise import Noise, on

# A shot on a Heron chip, in seconds: the delay between shots, a weak step, and a bare one.
REPETITION, WEAK_STEP, BARE_STEP = 250e-6, 3e-6, 0.7e-6


def problem(graph: nx.Graph, seed: int, *, waves: bool = False, **changes: Any) -> qhl.Experiment:
    """Random fields with YY couplings. X, Z, YY and ZZ all have random errors of about 0.05."""
    random = np.random.default_rng(seed)
    programmed = qhl.lattice(graph, {"X": list(random.uniform(0.8, 1.2, len(graph))), "YY": 0.5})
    terms = [*programmed, *qhl.lattice(graph, {"Z": 0, "ZZ": 0})]
    planted: dict[str, Any] = {term: random.normal(0, 0.05) for term in terms}
    varying = list(programmed) * waves
    for term in varying:
        planted[term] = f"0.1*sin({random.uniform(0.5, 2)}*t + {random.uniform(0, 6)})"
    settings = {"duration": 3.6, "steps": 12, "gamma": 0.6, "shots": 2000, "learn_noise": True}
    return qhl.Experiment(
        len(graph),
        programmed,
        planted=planted,
        learn=varying,
        constant=[term for term in terms if term not in varying],
        probes=qhl.ProbeDesign(count=18),
        seed=seed,
        **settings | changes,
    )


def noisy_shots(made: qhl.Experiment) -> qhl.Shots:
    seed, noise = np.random.SeedSequence(made.seed), device_noise(made.qubits)
    if made.mode == "projective":  # qubits then wait only through the gates
        idle = (c for c in noise.levels if c.kind in ("relaxation", "dephasing"))
        noise = Noise(
            {**noise.levels, **{c: noise.levels[c] * BARE_STEP / WEAK_STEP for c in idle}}
        )
    return sample_chain(made, qhl.choose_probes(made), made.shots, seed, noise)


def scored(result: qhl.Result, made: qhl.Experiment) -> str:
    errors = result.values - made.applied(result.terms, result.times)
    return (
        f"rms {rms(errors):.4f}, stderr {rms(result.stderr):.4f}, bands hold "
        f"{np.mean(np.abs(errors) < 1.96 * result.stderr):.1%}, {result.verdict}"
    )


def metered_fit(shots: qhl.Shots, made: qhl.Experiment) -> tuple[qhl.Result, float, float, float]:
    """With its seconds, its memory, and the share of its time that no executor can take."""
    with using(meter := Meter()):
        result, seconds, memory = fit_and_measure(shots, made)
    seconds -= meter.metering
    return result, seconds, memory, 1 - meter.working / seconds


def measured(shots: qhl.Shots, made: qhl.Experiment, name: str) -> tuple[float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result, seconds, memory, share = pool.submit(metered_fit, shots, made.blinded()).result()
    note = " ".join(note for note in result.notes if "window" in note)
    cost = f"{seconds:.0f} s, {share:.0%} of it on the client, {memory:.2f} GB"
    print(f"  {name}: {scored(result, made)}; {cost}. {note}", flush=True)
    return seconds, memory


def constants(*, waves: bool = False) -> None:
    """a noisy 50-qubit chain, 18 probes × 2,000 shots, Γ = 0.6, 12 steps"""
    made = problem(nx.path_graph(50), FIRST_SEED + (1 if waves else 3), waves=waves)
    shots = noisy_shots(made)
    measured(shots, made, "default")
    measured(shots, replace(made, method="smooth"), "smooth")
    each = np.sum(REPETITION + BARE_STEP * np.arange(1, 13)) / (REPETITION + 12 * WEAK_STEP)
    direct = replace(made, mode="projective", shots=round(made.shots / each))
    measured(noisy_shots(direct), direct, "projective, at equal QPU time")


def functions() -> None:
    """the same with a wave in each X and YY"""
    constants(waves=True)


def sizes() -> None:
    """the constants at four sizes, 18 probes × 500 shots"""
    counts, costs = (12, 25, 50, 100), []
    for qubits in counts:
        made = problem(nx.path_graph(qubits), FIRST_SEED + 10 * qubits, shots=500)
        costs.append(measured(noisy_shots(made), made, f"n = {qubits}"))
    exponents = np.polyfit(np.log(counts), np.log(costs), 1)[0]
    print("  fitted exponents: time {:.2f}, memory {:.2f}".format(*exponents))


def against_exact() -> None:
    """pieces of heavy-hex: ten ideal qubits, and six noisy ones; 18 probes × 1,000 shots"""
    lattice = heavy_hex()
    for qubits, noisy in ((10, False), (6, True)):
        piece = nx.convert_node_labels_to_integers(
            lattice.subgraph([*nx.bfs_tree(lattice, 23)][:qubits])
        )
        made = problem(piece, FIRST_SEED, shots=1000, learn_noise=noisy, method="trajectory")
        own = {c: v for c, v in device_noise(qubits).levels.items() if " " not in c.pauli}
        noise = Noise(own | {on("pair_depolarizing", *pair): 0.03 for pair in piece.edges})
        probes, seed = qhl.choose_probes(made), np.random.SeedSequence(made.seed)
        shots = sample_shots(made, probes, made.shots, seed, noise if noisy else None)
        exact, seconds = timed(qhl.fit, shots, made)
        print(f"  n = {qubits}, exact: {scored(exact, made)}; {seconds:.0f} s", flush=True)
        with mock.patch("qhl.estimate.system.uses_windows", return_value=True):
            result, seconds = timed(qhl.fit, shots, made)
        gap = rms((result.values - exact.values) / exact.stderr)
        print(
            f"    windows: {scored(result, made)}; {seconds:.0f} s; off the exact values by "
            f"{gap:.2f} of their errors. {result.notes[0]}",
            flush=True,
        )


BENCHMARKS = (constants, functions, sizes, against_exact)
