"""Data that qhl did not make: public measured sets, and voltage traces from QuTiP."""

import os
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import qhl

FILES = Path(__file__).parents[1] / "measured"
SETS = (
    *("cross-resonance", "cross-resonance-042", "cryoscope"),
    *("ramsey-volts", "two-atoms", "seven-atoms"),
)
_FINER = 4


def fit_measured(folder: str, name: str) -> qhl.Result:
    """The seven atoms' experiment file holds measured couplings, so it stays with its data."""
    data = Path(folder) / f"{name}.csv"
    own = data.with_suffix(".toml")
    return qhl.fit(data, own if own.exists() else FILES / f"{name.removesuffix('-042')}.toml")


def qutip_traces(made: qhl.Experiment, count: int, seed: int) -> qhl.Traces:
    """From `smesolve`, with what is planted, and no final read."""
    import qutip

    def operator(term: str) -> qutip.Qobj:
        axes = {int(factor[1:]): factor[0].lower() for factor in term.split()}
        return qutip.tensor(
            [
                getattr(qutip, f"sigma{axes[q]}")() if q in axes else qutip.qeye(2)
                for q in range(made.qubits)
            ]
        )

    times = np.linspace(0, made.duration, _FINER * made.step_count + 1)
    rows = zip(made.terms, made.applied(made.terms, times), strict=True)
    hamiltonian = qutip.QobjEvo([[operator(term), row] for term, row in rows], tlist=times)
    z, heard = [operator(f"Z{q}") for q in range(made.qubits)], made.efficiency * made.gamma
    options = {"store_measurement": "middle", "dt": times[1] / 2, "method": "rouchon"}
    signal, probes = [], qhl.choose_probes(made)
    for index, probe in enumerate(probes):
        state = operator("")
        for factor in probe.split():
            state = state * (operator("") + int(f"{factor[-1]}1") * operator(factor[:-1])) / 2
        solved = qutip.smesolve(
            hamiltonian, state, times, [np.sqrt((made.gamma - heard) / 2) * own for own in z],
            [np.sqrt(heard / 2) * own for own in z], ntraj=count, seeds=1000 * seed + index,
            options=options | {"progress_bar": "", "store_states": False},
        )  # fmt: skip
        currents = np.real(solved.measurement).reshape(count, made.qubits, -1, _FINER)
        signal.append(currents.mean(axis=3).mT / np.sqrt(2 * heard))
    return qhl.Traces.from_signal(np.array(signal), probes)


def measured() -> None:
    """the public sets in the folder that QHL_DATA names"""
    for name in SETS if (folder := os.environ.get("QHL_DATA")) else ():
        start = time.perf_counter()
        result = fit_measured(folder, name)
        found = {d.term: (d.learned, d.size_stderr or d.stderr) for d in result.differences}
        found |= {n: (p.value, p.stderr) for n, p in result.parameters.items()}
        values = ", ".join(f"{n} {value:.4f} ± {error:.4f}" for n, (value, error) in found.items())
        print(
            f"  {name}: {time.perf_counter() - start:.1f} s, {result.verdict}, χ²/dof "
            f"{result.chi2_per_dof}, offset {result.time_offset}; {values}",
            flush=True,
        )


def traces() -> None:
    """two qubits at η = 0.5, 12 probes of 250 traces from smesolve; eight random Hamiltonians"""
    errors, held = {"trajectory": [], "smooth": []}, {"trajectory": [], "smooth": []}
    for seed in range(100, 108):
        a, b, c, d, e = np.random.default_rng(seed).uniform(0.5, 1.5, 5)
        truth = {"X0": f"{a} + 0.4*sin({b}*t)", "X1": f"{c} - 0.1*{d}*t", "Y0 Y1": e / 2}
        made = qhl.Experiment(
            2, planted=truth, learn=list(truth), evolution="continuous", duration=6, steps=60,
            gamma=1.5, efficiency=0.5, final="weak", probes=qhl.ProbeDesign(count=12), seed=seed,
        )  # fmt: skip
        data = qutip_traces(made, 250, seed)
        for method in errors:
            result = qhl.fit(data, replace(made, method=method))
            gaps = result.values - made.applied(result.terms, result.times)
            errors[method].append(np.sqrt(np.mean(gaps**2)))
            held[method].append(np.mean(np.abs(gaps) < 1.96 * result.stderr))
            print(f"  {seed} {method}: rms {errors[method][-1]:.3f}, {result.verdict}", flush=True)
    for method, own in errors.items():
        print(
            f"  {method}: median rms {np.median(own):.3f}, bands hold {np.mean(held[method]):.1%}"
        )


BENCHMARKS = (measured, traces)
