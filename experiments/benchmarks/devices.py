"""Fake devices: what is found, what is falsely flagged, and how fast a long chain compiles."""

from dataclasses import replace
from importlib import resources
from itertools import product
from typing import Any

import numpy as np

import qhl
from experiments.benchmarks.measures import timed
from qhl.backends.fake import fake_backend
from qhl.circuits.chip import describe_chip
from qhl.circuits.compiler import compile_experiment
from qhl.circuits.costs import seconds_per_shot
from qhl.model.options import ChipEffects
from qhl.workflow.devices import compile_for, find_device

PLANTED = {"X1": 0.05, "Z0": 0.05, "Z1 Z2": 0.05}
CASES = tuple(product(("fake_kingston", "fake_fez"), (3, 4)))
# Seeds below this served in development. Each also draws a chip of its own.
FIRST_SEED = 2000


def experiment_on(
    backend: str, qubits: int, seed: int, planted: Any = None, echo: bool = True, **effects: Any
) -> qhl.Experiment:
    programmed = qhl.chain(qubits, {"X": [1.0, 0.8, 1.2, 0.9][:qubits], "YY": 0.5})
    return qhl.Experiment(
        qubits,
        programmed,
        planted=planted,
        constant=[*programmed, *qhl.chain(qubits, {"Z": 0, "ZZ": 0})],
        duration=3.6,
        steps=12,
        gamma=0.6,
        probes=qhl.ProbeDesign("random", 18),
        backend=backend,
        shots=4000,
        seed=seed,
        device=qhl.DeviceOptions(echo=echo, effects=effects | {"seed": seed}),
    )


def qpu_seconds(experiment: qhl.Experiment) -> float:
    return experiment.shots * seconds_per_shot(compile_for(experiment, find_device(experiment)))


def pulls(result: qhl.Result, experiment: qhl.Experiment) -> np.ndarray:
    return (result.values - experiment.applied(result.terms, result.times)) / result.stderr


def planted() -> None:
    """errors of 0.05 in X, Z and ZZ, with every effect on; 12 steps, 18 probes × 4,000 shots"""
    for (backend, qubits), echo in product(CASES, (True, False)):
        experiment = experiment_on(backend, qubits, FIRST_SEED, PLANTED, echo)
        result = qhl.run(experiment)
        found = {entry.term: entry for entry in result.differences}
        values = ", ".join(
            f"{t} {found[t].difference:.3f} ± {found[t].stderr:.3f}" for t in PLANTED
        )
        print(
            f"  {backend}, n = {qubits}, echo {echo}, {qpu_seconds(experiment):.0f} QPU s: "
            f"{values}; flagged {list(result.significant_terms)}; {result.verdict}",
            flush=True,
        )


def false_alarms(first_seed: int = FIRST_SEED + 1, count: int = 20) -> None:
    """the same with nothing planted, in 20 runs on 20 chips"""
    for echo, (backend, qubits) in product((True, False), CASES):
        seeds = range(first_seed, first_seed + count)
        runs = [experiment_on(backend, qubits, seed, echo=echo) for seed in seeds]
        results = list(map(qhl.run, runs))
        found = np.array([pulls(*pair)[:, 0] for pair in zip(results, runs, strict=True)])
        verdicts = [result.verdict for result in results]
        print(
            f"  {backend}, n = {qubits}, echo {echo}: of {count}, "
            f"{sum(bool(r.significant_terms) for r in results)} flag a term, "
            f"{sum(bool(r.suggested_terms) for r in results)} suggest one, "
            f"{verdicts.count('approximate')} are approximate and {verdicts.count('wrong')} wrong; "
            f"rms pull {np.sqrt(np.mean(found**2)):.2f}; mean pulls {found.mean(axis=0).round(1)}",
            flush=True,
        )


def each_effect() -> None:
    """each effect alone at twice its typical size, with no echo"""
    sizes = {name: 2 * size for name, size in vars(ChipEffects()).items() if type(size) is float}
    sizes["t2_star_us"] /= 4
    del sizes["overrotation"]  # of the echo's pulses
    for name, size in sizes.items():
        cells = []
        for backend, qubits in CASES:
            made = experiment_on(
                backend, qubits, FIRST_SEED, PLANTED, False, typical=False, **{name: size}
            )
            result = qhl.run(made)
            said = " ".join(result.warnings + result.notes)
            named = [word for word in ("T2*", "leakage", "detuned", "ZZ of") if word in said]
            cells.append(f"{np.abs(pulls(result, made)).max():.1f} {result.verdict} {named}")
        print(f"  {name} = {size:g}: largest pulls {'; '.join(cells)}", flush=True)


def starter() -> None:
    """the starter file as it is, and with detunings of about 20 kHz during the gates"""
    made = qhl.read_experiment(str(resources.files("qhl.files") / "starter.toml"))
    for backend, effects in product(
        dict(CASES), (None, {"during_gates": True, "detuning_khz": 20})
    ):
        own = replace(made, backend=backend, device=qhl.DeviceOptions(effects=effects))
        result, seconds = timed(qhl.run, own)
        print(
            f"  {backend}, {effects}: {result.verdict}, flagged {list(result.significant_terms)}, "
            f"suggested {list(result.suggested_terms)}, "
            f"median stderr {np.median(result.stderr):.3f}, band holds what was planted "
            f"{np.mean(np.abs(pulls(result, own)) < 1.96):.0%}; {seconds:.0f} s",
            flush=True,
        )


def equal_time() -> None:
    """weak against projective in 15 QPU seconds: the rms error over three runs"""
    for (backend, qubits), kind in product(CASES, ("constants", "functions")):
        cells = []
        for mode, steps in (("projective", 12), ("weak", 12), ("weak", 48))[
            : 3 - (kind == "functions")
        ]:
            errors = []
            for seed in range(FIRST_SEED, FIRST_SEED + 3):
                made = experiment_on(backend, qubits, seed, PLANTED)
                made = replace(made, mode=mode, steps=steps, duration=0.3 * steps)
                if kind == "functions":
                    wave = {"X1": "0.1*sin(2*t)"}
                    made = replace(made, learn=list(made.hamiltonian), constant=(), planted=wave)
                made = replace(made, shots=round(15 * made.shots / qpu_seconds(made)))
                result = qhl.run(made)
                errors.append(result.values - made.applied(result.terms, result.times))
            cells.append(f"{mode}, {steps} steps {np.sqrt(np.mean(np.square(errors))):.4f}")
        print(f"  {backend}, n = {qubits}, {kind}: {'; '.join(cells)}", flush=True)


def long_chain() -> None:
    """a 50-qubit chain, 36 probes × 20 steps"""
    design = qhl.ProbeDesign("random", 36)
    hamiltonian = qhl.chain(50, {"X": "1 + 0.5*cos(pi*t)", "YY": 0.5})
    experiment = qhl.Experiment(50, hamiltonian, duration=2, steps=20, gamma=0.4, probes=design)
    for name in ("fake_kingston", "fake_fez", "fake_miami"):
        compiled, seconds = timed(compile_experiment, experiment, describe_chip(fake_backend(name)))
        gates = compiled.probes[0].circuit.count_ops()
        print(f"  {name}: {seconds:.1f} s, {gates['cz'] / 20:.0f} CZ per step")


BENCHMARKS = (planted, false_alarms, each_effect, starter, equal_time, long_chain)
