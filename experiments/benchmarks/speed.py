"""Seconds against another checkout, which QHL_OTHER names, on the same data and all cores."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import qhl
from experiments.paper.chain import blind_chain
from qhl.files.experiment_file import experiment_text

# The first fit loads the kernels.
FIT = """
import json, sys, time, qhl
found = []
for path in [sys.argv[2], *sys.argv[2:]]:
    data, made = qhl.read_data(path), qhl.read_experiment(sys.argv[1])
    start = time.perf_counter()
    result = qhl.fit(data, made)
    seconds = time.perf_counter() - start
    gaps = (result.values - made.applied(result.terms, result.times))[:, result.times <= 3]
    held = abs(gaps) < 1.96 * result.stderr[:, result.times <= 3]
    found.append([seconds, (gaps**2).mean() ** 0.5, held.mean()])
print(json.dumps(found[1:]))
"""


def checkouts() -> list[Path]:
    other = os.environ.get("QHL_OTHER")
    return [*([Path(other)] if other else []), Path(qhl.__file__).parents[1]]


def python(checkout: Path, folder: Path, *arguments: object, **more: str) -> tuple[str, float]:
    settings = {name: value for name, value in os.environ.items() if name != "QHL_THREADS"}
    start = time.perf_counter()
    output = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=folder, check=True, capture_output=True,
        text=True, env=settings | {"PYTHONPATH": str(checkout)} | more,
    ).stdout  # fmt: skip
    return output, time.perf_counter() - start


def fits() -> None:
    """the six-qubit chain, blind, five sets of probes: mean seconds; error and coverage to t = 3"""
    for method, gamma, shots in (("smooth", 0.2, 10_000), ("trajectory", 0.6, 1000)):
        settings = {"duration": 3.5, "steps": 35, "gamma": gamma, "shots": shots}
        with tempfile.TemporaryDirectory() as name:
            folder, files = Path(name), [f"{seed}.npz" for seed in range(200, 205)]
            for seed, file in enumerate(files, 200):
                probes = qhl.ProbeDesign("random", 36, seed=seed)
                made = blind_chain(6, backend="model", probes=probes, **settings)
                data = qhl.simulate(made, seed=seed)
                bits = [data.bits(probe) for probe in range(len(data.probes))]
                np.savez(folder / file, bits=bits, probes=data.probes)
            (folder / "e.toml").write_text(experiment_text(replace(made, method=method)))
            each = [
                json.loads(python(c, folder, "-c", FIT, "e.toml", *files)[0]) for c in checkouts()
            ]
        seconds, error, held = np.mean(each, axis=1).T
        print(f"  {method}: {seconds.round(2)} s, rms {error.round(4)}, held {held.round(3)}")
        print(f"    {seconds[0] / seconds[-1]:.2f} times faster", flush=True)


def commands() -> None:
    """`qhl run` of the starter file, from start to exit: medians of three rounds in turn"""
    cases = {
        "model, first use": ("--backend", "model"),
        "model": ("--backend", "model"),
        "fake Fez, first use": ("--backend", "fake_fez", "--shots", 1000),
        "fake Fez": ("--backend", "fake_fez", "--shots", 1000),
    }
    seconds = np.zeros((3, len(cases), len(checkouts())))
    with tempfile.TemporaryDirectory() as name:
        python(checkouts()[0], folder := Path(name), "-m", "qhl", "init")
        for turn, case, index in np.ndindex(seconds.shape):
            flags, kernels = list(cases.values())[case], folder / f"kernels-{turn}-{index}"
            command = "-m", "qhl", "run", "experiment.toml", "--out", "out", *flags
            taken = python(checkouts()[index], folder, *command, NUMBA_CACHE_DIR=str(kernels))[1]
            seconds[turn, case, index] = taken
            shutil.rmtree(folder / "out")
    ratios = seconds[:, :, 0] / seconds[:, :, -1]
    for label, own, gains in zip(cases, np.median(seconds, axis=0), ratios.T, strict=True):
        print(f"  {label}: {own.round(1)} s, {np.sort(gains).round(2)} times faster")


BENCHMARKS = (fits, commands)
