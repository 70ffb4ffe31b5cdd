"""Large systems, and more than one worker."""

import multiprocessing
import pickle
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from dataclasses import replace
from functools import reduce
from typing import Any

import networkx as nx
import numpy as np
from distributed import Client, LocalCluster
from scipy import sparse

import qhl
from experiments.benchmarks.dense import PAULI, density
from experiments.benchmarks.measures import blind, rms, timed
from experiments.paper.chain import blind_chain, coefficient_errors
from qhl.backends.fake import fake_backend
from qhl.dynamics.channels import experiment_channels
from qhl.dynamics.patches import Wanted, patch_values
from qhl.dynamics.schedule import schedule_amounts, trotter_schedule
from qhl.dynamics.simulation import exact_expectations, known_rates
from qhl.dynamics.truncation import choose_truncation, make_ladder
from qhl.estimate.observations import observe
from qhl.estimate.parameters import make_parameters
from qhl.estimate.shot_likelihood import shot_likelihood
from qhl.estimate.smooth import smooth_likelihood
from qhl.machine import using

SETTINGS = {"duration": 2, "steps": 20, "gamma": 0.4, "shots": 10_000, "method": "smooth"}


def chain(qubits: int) -> qhl.Experiment:
    return blind_chain(qubits, backend="model", **SETTINGS)


def on_graph(graph: nx.Graph, **changes: Any) -> qhl.Experiment:
    """The chain's fields and couplings, on any graph."""
    fields = [f"1 + 0.5*cos(pi*t + {j})" for j in range(len(graph))]
    couplings = ["0.5 + 0.2*t" if j % 2 == 0 else 0.5 for j in range(graph.number_of_edges())]
    truth = qhl.lattice(graph, {"X": fields, "YY": couplings})
    return blind(truth, len(graph), **SETTINGS | {"probes": qhl.ProbeDesign(count=36)} | changes)


def heavy_hex() -> nx.Graph:
    return nx.Graph(sorted(fake_backend("fake_fez").coupling_map.get_edges()))


def truncation() -> None:
    """ten qubits, rms error of ⟨Z⟩ at t = 1 and 2: true (estimated)"""
    lattice = heavy_hex()
    piece = lattice.subgraph(list(nx.bfs_tree(lattice, 23))[:10])
    for name, graph in (("chain", nx.path_graph(10)), ("heavy-hex", piece)):
        made = on_graph(graph, probes=qhl.ProbeDesign(count=8))
        probes, channels = qhl.choose_probes(made), experiment_channels(made)
        exact = exact_expectations(made, probes)
        ladder = make_ladder(channels, tuple(f"Z{q}" for q in range(10)), probes)
        schedule = trotter_schedule(made, channels)
        amounts = schedule_amounts(schedule, known_rates(made, channels))
        probe, step, qubit = np.indices(exact.shape).reshape(3, -1)
        tolerance = np.inf
        for _ in range(4):
            region, estimated = choose_truncation(ladder, schedule, amounts, tolerance, 10**6)
            if region is None:
                break
            wanted = Wanted(step + 1, qubit, probe)
            values = patch_values(ladder.patches(region), schedule, amounts, wanted)
            true = rms(values.reshape(exact.shape) - exact, (0, 2))
            cells = (f"{true[k - 1]:.0e} ({estimated[k]:.0e})" for k in (10, 20))
            print(f"  {name}, region {region}:", *cells, flush=True)
            tolerance = 0.99 * estimated[-1]


def _rotated(rho: np.ndarray, term: str, sites: list[int], angle: float) -> np.ndarray:
    count = len(rho).bit_length() - 1
    factors = {site: PAULI[factor[0]] for site, factor in zip(sites, term.split(), strict=True)}
    pauli = reduce(sparse.kron, [sparse.csr_array(factors.get(q, np.eye(2))) for q in range(count)])
    gate = (np.cos(angle) * sparse.eye_array(len(rho)) - 1j * np.sin(angle) * pauli).tocsr()
    return gate @ np.ascontiguousarray((gate @ rho).conj().T)


def dense_window(made: qhl.Experiment, probe: str, first: int, count: int) -> np.ndarray:
    """⟨Z⟩ of a window's middle qubit, from its own density matrix. It shares nothing with qhl."""
    rho, records = density(" ".join(probe.split()[first : first + count])), []
    bits = np.arange(2**count)[:, None] >> np.arange(count)[::-1] & 1
    damping = np.exp(-made.gamma[0] * made.dt * (bits[:, None] != bits).sum(axis=2))
    for angles in made.applied(made.terms, made.midpoints).T * made.dt:
        for term, angle in zip(made.terms, angles, strict=True):
            sites = [int(factor[1:]) - first for factor in term.split()]
            if min(sites) >= 0 and max(sites) < count:
                rho = _rotated(rho, term, sites, angle)
        rho = rho * damping
        records.append(rho.diagonal().real @ (1 - 2 * bits[:, count // 2]))
    return np.array(records)


def _fit_and_measure(data: qhl.Records, made: qhl.Experiment) -> tuple[qhl.Result, float, float]:
    def peak() -> float:
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e6

    result, seconds = timed(qhl.fit, data, made)
    return result, seconds, peak()


def measured_fit(made: qhl.Experiment, until: float = 1.6) -> tuple[float, float]:
    """Fit in a fresh process, so that the peak memory is the fit's own."""
    data = qhl.simulate(made)
    data = qhl.average_shots(data, made) if isinstance(data, qhl.Shots) else data
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result, seconds, memory = pool.submit(_fit_and_measure, data, made).result()
    inside = result.times <= min(until, result.valid_until or until)
    errors = coefficient_errors(result, made)[:, inside]
    covered = np.mean(np.abs(errors) < 1.96 * result.stderr[:, inside])
    print(
        f"  n = {made.qubits}: rms {rms(errors):.4f} to t = {result.times[inside][-1]:.2f}, "
        f"coverage {covered:.1%}, p = {result.p_value:.2g}, {seconds:.0f} s, {memory:.2f} GB; "
        f"{' '.join([*result.notes, *result.warnings])}",
        flush=True,
    )
    return seconds, memory


def independent() -> None:
    """the 100-qubit chain's simulated data against dense windows of 11 qubits"""
    made = chain(100)
    probes = qhl.choose_probes(made)
    simulated = exact_expectations(made, probes, tolerance=3e-4)  # as the model backend does
    gaps = [
        dense_window(made, probes[probe], site - 5, 11) - simulated[probe, :, site]
        for probe, site in ((0, 17), (1, 62))
    ]
    print(f"  the data differs from dense 11-qubit windows by at most {np.abs(gaps).max():.0e}")


def chains() -> None:
    """36 probes × 10,000 shots, Γ = 0.4, 20 steps to T = 2"""
    sizes = (10, 30, 100, 300)
    costs = [measured_fit(chain(qubits)) for qubits in sizes]
    exponents = np.polyfit(np.log(sizes), np.log(costs), 1)[0]
    print("  fitted exponents: time {:.2f}, memory {:.2f}".format(*exponents))


def lattices() -> None:
    """the same settings on 156 heavy-hex qubits, and on a 6 × 6 grid to T = 1"""
    measured_fit(on_graph(heavy_hex()))
    measured_fit(on_graph(nx.grid_2d_graph(6, 6), duration=1, steps=10))


class Meter(Executor):
    """Runs each task here, and adds up what would have crossed the network."""

    moved = 0

    def submit(self, work: Any, /, *arguments: Any) -> Future:
        future: Future = Future()
        future.set_result(work(*arguments))
        self.moved += len(pickle.dumps((work, arguments, future.result())))
        return future


def workers() -> None:
    """one Gauss-Newton iteration, or one batch on Aer, on a Dask cluster of one and of two"""
    small = blind_chain(6, duration=3.5, steps=35, gamma=0.6, shots=3000, backend="model")
    shots = qhl.simulate(small)
    seen = observe(qhl.average_shots(shots, small), small)
    trajectory = shot_likelihood(make_parameters(small.blinded(), seen), shots)
    records = smooth_likelihood(observe(qhl.simulate(chain(30)), chain(30)), chain(30).blinded())
    point = np.full(records.parameters.size, 0.7)
    patched = replace(records, model=records.model.adapted(point, records.stderr))
    jobs = {
        "trajectory, n = 6, 108,000 shots": lambda: trajectory.quadratic(np.full(385, 0.7)),
        "smooth, n = 30": lambda: replace(patched).quadratic(point),
        "Aer, n = 6, 36 × 30 shots": lambda: qhl.simulate(small, backend="aer", shots=30),
    }
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for count in (1, 2):
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(count, **options) as cluster, Client(cluster) as client:
            for name, job in jobs.items():
                with using(client.get_executor(pure=False)):
                    seconds[name].append(min(timed(job)[1] for _ in range(2)))
    for name, job in jobs.items():
        with using(meter := Meter()):
            job()
        one, two = seconds[name]
        print(f"  {name}: {one:.1f} s, speed-up {one / two:.2f}, {meter.moved / 1e6:.0f} MB moved")


BENCHMARKS = (truncation, independent, chains, lattices, workers)
