"""Single shots of long chains, from matrix product states."""

from dataclasses import replace
from typing import Any

import numpy as np
from qiskit_aer import AerSimulator

import qhl
from experiments.benchmarks.measures import rms, timed
from experiments.benchmarks.scale import aer_window
from qhl.backends.chains import MOST_RANK, chain_routes, choose_cutoff, product_state, sample_chain
from qhl.backends.model import sample_shots
from qhl.circuits.experiment import build_circuits
from qhl.dynamics.chain_kernels import follow_route, make_workspace
from qhl.dynamics.chain_operations import READ, RELAX
from qhl.dynamics.lanes import LANES
from qhl.model.measurement import step_strengths
from qhl.model.noise import Noise, on, qubit_levels

PROBES, SHOTS = 18, 2000
SEED = np.random.SeedSequence(1)
# Steps, dt and Γ, from the least entangled to the most.
REGIMES = ((12, 0.15, 1.5), (12, 0.3, 0.6), (20, 0.3, 0.6))


def chain(qubits: int, steps: int, dt: float, gamma: float, **changes: Any) -> qhl.Experiment:
    terms = qhl.chain(qubits, {"X": 1.0, "YY": 0.5, "Z": 0.1, "ZZ": 0.05})
    settings = {"duration": steps * dt, "steps": steps, "gamma": gamma, "shots": SHOTS}
    design = qhl.ProbeDesign("random", PROBES, seed=1)
    return qhl.Experiment(qubits, terms, **settings | {"probes": design} | changes)


def device_noise(qubits: int) -> Noise:
    levels = {"relaxation": 0.02, "dephasing": 0.03, "preparation": 0.015}
    levels |= {"weak_loss": 0.03, "weak_offset": 0.01, "direct_loss": 0.02}
    pairs = {on("pair_depolarizing", qubit, qubit + 1): 0.03 for qubit in range(qubits - 1)}
    return Noise(qubit_levels(**{name: [level] * qubits for name, level in levels.items()}) | pairs)


def speed() -> None:
    """18 probes × 2,000 noisy shots"""
    small = chain(2, *REGIMES[0])
    sample_chain(small, qhl.choose_probes(small), 1, SEED)  # compiles
    for qubits, regime in (*((50, regime) for regime in REGIMES), (100, REGIMES[1])):
        made = chain(qubits, *regime)
        probes = qhl.choose_probes(made)
        seconds = timed(sample_chain, made, probes, SHOTS, SEED, device_noise(qubits))[1]
        print(f"  n = {qubits}, (steps, dt, Γ) = {regime}: {seconds:.0f} s", flush=True)


def aer_speed() -> None:
    """shots a second at 50 qubits, with no noise, against Aer's matrix product states"""
    made = chain(50, *REGIMES[1], ancillas="private")
    probes = qhl.choose_probes(made)[:1]
    circuit = build_circuits(replace(made, probes=probes))[0]
    # Each ancilla goes beside its qubit, which spares Aer the long swaps.
    beside = circuit.copy_empty_like().compose(circuit, [*range(0, 100, 2), *range(1, 100, 2)])
    simulator = AerSimulator(
        method="matrix_product_state",
        matrix_product_state_truncation_threshold=choose_cutoff(PROBES * SHOTS, made.step_count),
        max_parallel_threads=1,
    )
    result, theirs = timed(lambda: simulator.run(beside, shots=16, seed_simulator=1).result())
    assert result.success, result.status
    sample_chain(made, probes, 1, SEED)  # compiles
    ours = timed(sample_chain, replace(made, shots=PROBES * SHOTS), probes, SHOTS, SEED)[1]
    print(f"  qhl {SHOTS / ours:.0f}, Aer {16 / theirs:.1f}")


def truncation() -> None:
    """50 noisy qubits, per qubit and shot: the same shots again at a cutoff of 10⁻¹⁰"""
    random, space = np.random.default_rng(1), make_workspace(50, MOST_RANK)
    for regime in REGIMES:
        made = chain(50, *regime)
        (route,), bits = chain_routes(made, device_noise(50)), 50 * made.step_count
        reads, decided = route.kind == READ, np.isin(route.kind, (READ, RELAX))[:, None]
        for cutoff in (1e-4, choose_cutoff(PROBES * SHOTS, made.step_count)):
            rows = []
            for initial in map(product_state, qhl.choose_probes(made)[:6]):
                draws = random.random((len(route.kind), LANES), dtype=np.float32)
                rough = follow_route(route, initial, draws, bits, cutoff, space)
                # Draws outside [0, 1] force the same outcomes and jumps.
                forced = np.where(decided, np.where(draws < rough.chances, -1, 2), draws)
                fine = follow_route(route, initial, forced.astype(np.float32), bits, 1e-10, space)
                p, q = fine.chances[reads].astype(float), rough.chances[reads]
                entropy = np.sum((p - q) ** 2 / (2 * p * (1 - p) + 1e-9)) / (50 * LANES)
                rows.append((rough.discarded.mean(), entropy, rms(p - q), rough.ranks.max()))
            discarded, entropy, error, _ = np.mean(rows, axis=0)
            print(
                f"  {regime}, cutoff {cutoff:.0e}: rank up to {np.max(rows, axis=0)[3]:.0f}, "
                f"discarded {discarded:.1e}, relative entropy {entropy:.1e}, "
                f"rms error of a chance {error:.0e}",
                flush=True,
            )


def statistics(shots: qhl.Shots, sites: slice) -> dict[str, np.ndarray]:
    """Means of the first probe's outcomes, and of their products at all pairs of times."""
    x = 1 - 2 * shots.bits(0)[:, :, sites].astype(np.float32)
    own = np.einsum("skq,slq->klq", x, x, optimize=True)[np.triu_indices(shots.steps, 1)]
    beside = np.einsum("skq,slq->klq", x[..., :-1], x[..., 1:], optimize=True)
    return {"means": x.mean(axis=0), "a qubit": own / len(x), "neighbours": beside / len(x)}


def print_agreement(name: str, first: qhl.Shots, second: qhl.Shots, *sites: slice) -> None:
    ours, theirs = statistics(first, sites[0]), statistics(second, sites[1])
    cells = []
    for kind in ours:
        variance = (1 - ours[kind] ** 2) * (1 / first.total + 1 / second.total)
        cells.append(f"{kind} {rms((ours[kind] - theirs[kind]) / np.sqrt(variance)):.2f}")
    print(f"  {name}:", ", ".join(cells), flush=True)


def exact() -> None:
    """rms differences from the exact sampler in standard errors: means, two-time correlations"""
    for qubits, noise, count in ((10, None, 100_000), (6, device_noise(6), 50_000)):
        made = chain(qubits, *REGIMES[1])
        probes = qhl.choose_probes(made)[:1]
        ours = sample_chain(made, probes, count, SEED, noise)
        theirs = sample_shots(made, probes, count, np.random.SeedSequence(2), noise)
        name = f"n = {qubits}, noise {noise is not None}, {count:,} shots"
        print_agreement(name, ours, theirs, slice(None), slice(None))


def inside() -> None:
    """a 50-qubit chain against Aer on the qubits around a site, in standard errors (rms)"""
    terms, settings = {"X": 1.0, "YY": 0.5}, {"duration": 2.4, "steps": 12, "gamma": 1.0}
    made = qhl.Experiment(50, qhl.chain(50, terms), probes=qhl.ProbeDesign(count=1), **settings)
    (probe,) = qhl.choose_probes(made)
    shots = sample_chain(made, [probe], 20_000, SEED)
    sites = [0, 9, 17, 25, 33, 41, 49]
    windows = np.transpose([aer_window(made, probe, site, 9) for site in sites])
    expected = step_strengths(made)[:, sites] * windows
    gaps = 1 - 2 * shots.bits(0).mean(axis=0)[:, sites] - expected
    scores = gaps / np.sqrt((1 - expected**2) / shots.total)
    print(f"  density matrices of 9 qubits, at seven sites: means {rms(scores):.2f}", flush=True)
    states = [f"{state[0]}{q}{state[-1]}" for q, state in enumerate(probe.split()[20:28])]
    window = qhl.Experiment(8, qhl.chain(8, terms), probes=[" ".join(states)], **settings)
    theirs = qhl.simulate(window, backend="aer", shots=4000)
    print_agreement("shots of 8 qubits, the middle four", shots, theirs, slice(22, 26), slice(2, 6))


BENCHMARKS = (speed, aer_speed, truncation, exact, inside)
