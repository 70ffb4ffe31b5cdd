"""What single shots gain."""

import resource
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from qiskit_aer import AerSimulator

import qhl
from experiments.benchmarks.measures import (
    UNLIKE,
    blind,
    repeated,
    rms,
    rms_error,
    timed,
)
from experiments.paper.chain import blind_chain, coefficient_errors, scaling_study
from qhl.estimate.settings import MOST_NOISY_QUBITS, MOST_PURE_QUBITS
from qhl.machine import thread_count

CHAIN = blind_chain(6, duration=3.5, steps=35, gamma=0.6, shots=1000, backend="model")
TOTALS = (1e4, 1e5, 1e6)


def chain() -> None:
    """six qubits, 36 probes × 1,000 shots, Γ = 0.6; rms over t ≤ 3, five seeds"""
    errors = [rms_error(result, CHAIN, 3) for result in repeated(CHAIN, range(5))]
    print(f"  median {np.median(errors):.4f}, largest {max(errors):.4f}")


def long_window() -> None:
    """three qubits, T = 10 in 100 steps, Γ = 1, 36,000 shots; rms, five seeds"""
    experiment = blind_chain(3, duration=10, steps=100, gamma=1, shots=1000, backend="model")
    errors = [rms_error(result, experiment) for result in repeated(experiment, range(5))]
    print(f"  median {np.median(errors):.4f}, largest {max(errors):.4f}")


def forecasts() -> None:
    """20 seeds each, 18 probes × 500 shots: the forecast over the error obtained"""
    steady = {"X0": 0.9, "Y1": -0.7, "X2": 1.2, "Z1": 0.4, "Y0 Y1": 0.5, "Z1 Z2": -0.3}
    cases = {"constant": blind(steady, 3, constant=list(steady), duration=3, steps=20, gamma=0.6)}
    for name, experiment in (cases | UNLIKE).items():
        experiment = replace(experiment, shots=500)
        results = repeated(experiment, range(20))
        obtained = rms([coefficient_errors(result, experiment) for result in results], (0, 2))
        # For constants the forecast is the Cramér-Rao bound.
        forecast = np.array(list(qhl.plan(experiment).forecasts["trajectory"].values()))
        ratios = forecast / obtained
        print(
            f"  {name}: forecast/error {rms(forecast) / rms(obtained):.2f}, "
            f"by term {ratios.min():.2f} to {ratios.max():.2f}",
            flush=True,
        )


def shots() -> None:
    """three qubits, rms over t ≤ 3 against all shots; each method at its best Γ and step"""
    base = blind_chain(3, duration=3.5, steps=35, gamma=1, backend="model")

    def error(method: str, total: float, gamma: float, steps: int, seed: int) -> float:
        changes = {"gamma": gamma, "steps": steps, "seed": seed, "shots": round(total / 36)}
        if method == "projective":
            changes |= {"mode": "projective", "shots": max(1, round(total / 36 / steps))}
        if method == "local":  # its best case: no Trotter error
            window = qhl.LocalOptions(window=steps // 5 | 1, bootstrap=0)
            changes |= {"evolution": "continuous", "local": window}
        made = replace(base, **changes, method="smooth" if method == "projective" else method)
        return np.nan_to_num(rms_error(qhl.run(made), made, 3), nan=np.inf)

    grids = {
        "local": [(gamma, steps) for gamma in (0.1, 0.3, 0.6) for steps in (70, 280)],
        "smooth": [(gamma, steps) for gamma in (0.3, 0.6, 1.2) for steps in (18, 35)],
        "projective": [(0, steps) for steps in (12, 18, 35)],
        "trajectory": [(gamma, steps) for gamma in (1.2, 2.4, 4.8) for steps in (18, 35)],
    }
    best = {
        method: min(grid, key=lambda s: rms([error(method, 1e5, *s, seed) for seed in (100, 101)]))
        for method, grid in grids.items()
    }
    curves = []
    for method, (gamma, steps) in [*best.items(), ("trajectory", best["smooth"])]:
        errors = [np.median([error(method, n, gamma, steps, s) for s in range(3)]) for n in TOTALS]
        label = f"{method}, " + (f"Γ = {gamma}, " if gamma else "") + f"{steps} steps"
        print(f"  {label}:", *(f"{value:.2g}" for value in errors), flush=True)
        curves.append((label, errors))
    draw_curves(curves)


def draw_curves(curves: list[tuple[str, list[float]]]) -> None:
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="shots in all (simulated)", ylabel="rms error per coefficient")
    styles = ("C0o-", "C1o-", "C2o-", "C3o-", "C3o--")
    for (label, errors), style in zip(curves, styles, strict=True):
        axes.loglog(TOTALS, errors, style, label=label)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/error-against-shots.png", dpi=100)


def speed() -> None:
    """the six-qubit chain's 36,000 shots, with equal threads"""
    rates = {}
    for ancillas, method, branching, count in (
        ("shared", "statevector", False, 1000),
        ("shared", "statevector", True, 100),
        ("shared", "matrix_product_state", False, 20),
        ("shared", "density_matrix", False, 10),
        ("private", "statevector", False, 20),
    ):
        circuit = qhl.build_circuits(replace(CHAIN, ancillas=ancillas))[0]
        options = {"max_parallel_threads": thread_count(), "shot_branching_enable": branching}
        job = AerSimulator(method=method, **options).run
        seconds = timed(lambda: job(circuit, shots=count, memory=True).result())[1]  # noqa: B023
        rates[f"{method}, {ancillas}{', branching' * branching}"] = count / seconds
    name = max(rates, key=rates.__getitem__)
    aer = 36_000 / rates[name]
    qhl.run(replace(scaling_study(2), evolution="trotter1", shots=50, method=None))  # loads kernels
    data, sampling = timed(qhl.simulate, CHAIN)
    fitting = timed(qhl.fit, data, CHAIN)[1]
    script = "import qhl; from experiments.benchmarks.trajectory import CHAIN; qhl.run(CHAIN)"
    subprocess.run([sys.executable, "-c", script], check=True)
    memory = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    print(f"  Aer's best ({name}), from one probe: {aer:.0f} s")
    print(f"  sampler: {sampling:.2f} s, {aer / sampling:.0f} times faster")
    print(f"  fit: {fitting:.1f} s, {fitting / aer:.3f} of Aer's time; peak {memory:.2f} GB")


def optimized() -> None:
    """rms error of optimized over random probes: three qubits, 9 probes, 12 seeds"""
    for method, count in (("smooth", 8000), ("trajectory", 1000)):
        base = blind_chain(3, duration=3, steps=20, gamma=0.6, shots=count, backend="model")
        errors: dict[str, list[float]] = {"optimized": [], "random": []}
        for kind, found in errors.items():
            for seed in range(12):
                design = qhl.ProbeDesign(kind, 9)
                made = replace(base, probes=design, method=method, seed=seed)
                found.append(rms_error(qhl.run(made), made))
        ours, plain = rms(errors["optimized"]), rms(errors["random"])
        print(f"  {method}: {ours:.4f} / {plain:.4f} = {ours / plain:.2f}", flush=True)


def size() -> None:
    """functions over 20 steps, 36 probes × 300 shots; at the limits, constants over 8, × 50"""
    for qubits, noisy in ((10, False), (5, True), (14, False), (7, True)):
        made = blind_chain(
            qubits, duration=2, steps=20, gamma=1, shots=300, backend="model", learn_noise=noisy
        )
        if qubits in (MOST_PURE_QUBITS, MOST_NOISY_QUBITS):
            truth = qhl.chain(qubits, {"X": np.linspace(0.7, 1.3, qubits), "YY": 0.5})
            changes = {"planted": truth, "learn": None, "constant": list(truth)}
            made = replace(made, **changes, duration=1.6, steps=8, shots=50)
        result, seconds = timed(qhl.fit, qhl.simulate(made), made, method="trajectory")
        error = rms_error(result, made)
        print(
            f"  {qubits} qubits, noise {noisy}: rms {error:.3f}, {seconds:.0f} s", *result.warnings
        )


BENCHMARKS = (chain, long_window, forecasts, shots, speed, optimized, size)
