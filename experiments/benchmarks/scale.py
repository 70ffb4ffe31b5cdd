"""Large systems."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from tempfile import TemporaryDirectory
from typing import Any

import networkx as nx
import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli
from qiskit_aer import AerSimulator
from qiskit_aer.noise import phase_damping_error

import qhl
from experiments.benchmarks.measures import blind, rms, timed
from experiments.paper.chain import blind_chain, coefficient_errors, hamiltonian
from qhl.backends.fake import fake_backend
from qhl.dynamics.channels import experiment_channels
from qhl.dynamics.pieces import Wanted, patch_values
from qhl.dynamics.schedule import schedule_amounts, trotter_schedule
from qhl.dynamics.simulation import exact_expectations, known_rates
from qhl.dynamics.truncation import choose_truncation, make_ladder

SETTINGS = {"duration": 2, "steps": 20, "gamma": 0.4, "shots": 10_000, "method": "smooth"}


def chain(qubits: int) -> qhl.Experiment:
    return blind_chain(qubits, backend="model", **SETTINGS)


def averaged(made: qhl.Experiment) -> qhl.Records:
    return qhl.average_shots(qhl.simulate(made), made)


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


def aer_window(made: qhl.Experiment, probe: str, site: int, count: int = 11) -> np.ndarray:
    """⟨Z⟩ of a chain's site at each step, from Aer's density matrix of the qubits around it."""
    first = int(np.clip(site - count // 2, 0, made.qubits - count))
    labels = {"X+": "+", "X-": "-", "Y+": "r", "Y-": "l", "Z+": "0", "Z-": "1"}
    circuit = QuantumCircuit(count)
    for qubit, state in enumerate(probe.split()[first : first + count]):
        circuit.prepare_state(labels[state[0] + state[-1]], [qubit])
    circuit = circuit.decompose()
    dephasing = phase_damping_error(1 - np.exp(-2 * made.monitoring[0] * made.dt))
    for step, angles in enumerate(made.applied(made.terms, made.midpoints).T * made.dt):
        for term, angle in zip(made.terms, angles, strict=True):
            on = [int(factor[1:]) - first for factor in term.split()]
            if min(on) >= 0 and max(on) < count:
                (circuit.rx if len(on) == 1 else circuit.ryy)(2 * angle, *on)
        for qubit in range(count):
            circuit.append(dephasing, [qubit])
        circuit.save_expectation_value(Pauli("Z"), [site - first], str(step))
    found = AerSimulator(method="density_matrix").run(circuit, shots=1).result().data()
    return np.array([found[str(step)] for step in range(made.steps)])


def fit_and_measure(data: Any, made: qhl.Experiment) -> tuple[qhl.Result, float, float]:
    def peak() -> float:
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e6

    result, seconds = timed(qhl.fit, data, made)
    return result, seconds, peak()


def measured_fit(made: qhl.Experiment, until: float = 1.6) -> tuple[float, float]:
    """Fit in a fresh process, so that the peak memory is the fit's own."""
    data = averaged(made)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result, seconds, memory = pool.submit(fit_and_measure, data, made).result()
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
    """the 100-qubit chain's simulated data against Aer's density matrix of 11-qubit windows"""
    made = chain(100)
    probes = qhl.choose_probes(made)
    simulated = exact_expectations(made, probes, tolerance=3e-4)  # as the model backend does
    gaps = [
        aer_window(made, probes[probe], site) - simulated[probe, :, site]
        for probe, site in enumerate((0, 17, 40, 62, 81, 98))
    ]
    print(f"  six sites differ by {rms(gaps):.1e} rms, and at most {np.abs(gaps).max():.1e}")


def chains() -> None:
    """36 probes × 1,000 true shots, Γ = 0.4, 20 steps to T = 2"""
    sizes = (10, 30, 100)
    costs = [measured_fit(replace(chain(qubits), shots=1000)) for qubits in sizes]
    exponents = np.polyfit(np.log(sizes), np.log(costs), 1)[0]
    print("  fitted exponents: time {:.2f}, memory {:.2f}".format(*exponents))


def lattices() -> None:
    """10,000 shots a probe as independent records: 156 heavy-hex qubits; a 6 × 6 grid to T = 1"""
    measured_fit(on_graph(heavy_hex()))
    measured_fit(on_graph(nx.grid_2d_graph(6, 6), duration=1, steps=10))


def tools() -> None:
    """probe design, plan, diagnostics, noise and the report on the 100-qubit chain"""
    truth = hamiltonian(100)
    made = qhl.Experiment(
        100, truth, backend="model", probes=qhl.ProbeDesign("optimized", 36), **SETTINGS
    )
    probes, seconds = timed(qhl.choose_probes, made)
    print(f"  optimized probes: {seconds:.0f} s", flush=True)
    made = replace(made, probes=probes, learn=(), constant=list(truth))
    plan, seconds = timed(qhl.plan, made)
    forecast = rms(list(plan.forecasts["smooth"].values()))
    print(f"  plan, for constant differences: {seconds:.0f} s, rms {forecast:.4f}", flush=True)
    made = replace(made, planted={"X20": 0.05, "Z60 Z61": 0.05})
    data = qhl.simulate(made)
    for noise in (False, True):
        result, seconds = timed(qhl.fit, data, replace(made, learn_noise=noise))
        print(
            f"  X20 and a hidden Z60 Z61 planted, noise learned {noise}: {seconds:.0f} s, "
            f"flagged {result.significant_terms}, "
            f"suggested {result.suggested_terms}, χ²/dof {result.chi2_per_dof:.3f}",
            flush=True,
        )
    with TemporaryDirectory() as folder:
        print(f"  its report: {timed(result.save, folder)[1]:.0f} s", flush=True)


def local() -> None:
    """the paper's estimator on the 100-qubit chain: 10⁹ shots, Γ = 0.1, 25 steps to T = 0.5"""
    options = qhl.LocalOptions(window=11, order=5, update="rk4", bootstrap=0)
    settings = {"evolution": "continuous", "final": "weak", "backend": "model", "local": options}
    made = blind_chain(100, duration=0.5, steps=25, gamma=0.1, shots=10**9, **settings)
    result, seconds = timed(qhl.fit, qhl.simulate(made), made, method="local")
    error = rms(coefficient_errors(result, made))
    print(f"  {seconds:.0f} s, rms {error:.4f}", *result.notes)


BENCHMARKS = (truncation, independent, chains, lattices, tools, local)
