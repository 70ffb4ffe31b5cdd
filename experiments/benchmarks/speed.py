"""Seconds against another checkout, which QHL_OTHER names, on the same data and all cores."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

import qhl
from experiments.paper.chain import blind_chain
from qhl.files.experiment_file import experiment_text

# It answers each file name with a line, so that two checkouts can take turns.
FIT = """
import json, sys, time, qhl
for path in sys.stdin:
    data, made = qhl.read_data(path.strip()), qhl.read_experiment("e.toml")
    start = time.perf_counter()
    result = qhl.fit(data, made)
    seconds = time.perf_counter() - start
    gaps = (result.values - made.applied(result.terms, result.times))[:, result.times <= 3]
    held = abs(gaps) < 1.96 * result.stderr[:, result.times <= 3]
    print(json.dumps([seconds, (gaps**2).mean() ** 0.5, held.mean()]), flush=True)
"""
# A shared machine's speed drifts within a minute, so only neighbors in time are compared.
ROUNDS = 3


def checkouts() -> list[Path]:
    other = os.environ.get("QHL_OTHER")
    return [*([Path(other)] if other else []), Path(qhl.__file__).parents[1]]


def python(checkout: Path, folder: Path, *arguments: object, **more: str) -> subprocess.Popen[str]:
    settings = {name: value for name, value in os.environ.items() if name != "QHL_THREADS"}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)], cwd=folder, text=True, stdin=subprocess.PIPE,
        stdout=subprocess.PIPE, env=settings | {"PYTHONPATH": str(checkout)} | more,
    )  # fmt: skip


def command_seconds(checkout: Path, folder: Path, *arguments: object, **more: str) -> float:
    start, process = time.perf_counter(), python(checkout, folder, "-m", "qhl", *arguments, **more)
    process.communicate()
    assert process.returncode == 0
    return time.perf_counter() - start


def fitted(process: subprocess.Popen[str], file: str) -> list[float]:
    assert process.stdin
    assert process.stdout
    print(file, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def gains(seconds: np.ndarray) -> str:
    """From seconds in shape (round, checkout)."""
    ratios = np.sort(seconds[:, 0] / seconds[:, -1])
    return f"{np.median(seconds, axis=0).round(1)} s, {ratios.round(2)} times faster"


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
            with ExitStack() as stack:
                both = [stack.enter_context(python(c, folder, "-c", FIT)) for c in checkouts()]
                # The first fit loads the kernels.
                each = [[fitted(own, file) for own in both] for file in files[:1] + ROUNDS * files]
        seconds, error, held = np.reshape(each[1:], (ROUNDS, len(files), -1, 3)).mean(axis=1).T
        print(f"  {method}: {gains(seconds.T)}")
        print(f"    rms {error[:, 0].round(4)}, held {held[:, 0].round(3)}", flush=True)


def commands() -> None:
    """`qhl run` of the starter file, from start to exit"""
    cases = {
        "model, first use": ("--backend", "model"),
        "model": ("--backend", "model"),
        "fake Fez, first use": ("--backend", "fake_fez", "--shots", 1000),
        "fake Fez": ("--backend", "fake_fez", "--shots", 1000),
    }
    seconds = np.zeros((ROUNDS, len(cases), len(checkouts())))
    with tempfile.TemporaryDirectory() as name:
        command_seconds(checkouts()[0], folder := Path(name), "init")
        for turn, case, index in np.ndindex(seconds.shape):
            flags, kernels = list(cases.values())[case], folder / f"kernels-{turn}-{index}"
            command = "run", "experiment.toml", "--out", "out", *flags
            seconds[turn, case, index] = command_seconds(
                checkouts()[index], folder, *command, NUMBA_CACHE_DIR=str(kernels)
            )
            shutil.rmtree(folder / "out")
    for case, label in enumerate(cases):
        print(f"  {label}: {gains(seconds[:, case])}")


BENCHMARKS = (fits, commands)
