"""What the benchmarks measure."""

import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

import qhl
from experiments.paper.chain import coefficient_errors


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    answer = work(*arguments, **options)
    return answer, time.perf_counter() - start


def rms(values: Any, axis: Any = None) -> Any:
    return np.sqrt(np.mean(np.square(values), axis=axis))


def rms_error(result: qhl.Result, experiment: qhl.Experiment, until: float = np.inf) -> float:
    return float(rms(coefficient_errors(result, experiment)[:, result.times <= until]))


def blind(truth: dict[str, Any], qubits: int, **settings: Any) -> qhl.Experiment:
    """The whole Hamiltonian is planted, so no estimator sees it."""
    unknown = {} if "constant" in settings else {"learn": list(truth)}
    defaults = {"backend": "model", "probes": qhl.ProbeDesign("random", 18, seed=1)}
    return qhl.Experiment(qubits, planted=truth, **defaults | unknown | settings)


def repeated(experiment: qhl.Experiment, seeds: Iterable[int]) -> list[qhl.Result]:
    return [qhl.run(replace(experiment, seed=seed)) for seed in seeds]


# Unlike Hamiltonians, for the forecasts.
UNLIKE = {
    "drift": blind(
        {
            "X0": "0.9 + 0.25*cos(1.7*t + 1)",
            "Y1": "1.2*exp(-t/2)",
            "X2": "0.5 + 0.15*t",
            "X0 Y1": "0.45*tanh(t)",
            "Y1 Y2": -0.55,
        },
        qubits=3,
        duration=3,
        steps=24,
        gamma=0.4,
    ),
    "narrow pulse": blind(
        {"X0": "0.6 - 0.05*t", "Y1": "0.5 + 2*exp(-((t - 1.1)/0.13)**2)", "Y0 X1": 0.4},
        qubits=2,
        duration=2.5,
        steps=32,
        gamma=0.5,
    ),
    "Z and ZZ": blind(
        {
            "X0": 0.9,
            "Y1": "1 + 0.3*sin(2.2*t)",
            "X2": -1.1,
            "Z1": "0.5 - 0.3*cos(1.4*t)",
            "Z0 Z1": "0.5 - 0.1*t",
            "Z1 Z2": 0.35,
        },
        qubits=3,
        duration=3,
        steps=20,
        gamma=0.6,
    ),
    "chirp and step": blind(
        {
            "Y0": "0.8*cos(0.5*t**2)",
            "X1": "0.7 + 0.5*step(t - 1.4)",
            "Z1": 0.3,
            "X0 Y1": "0.6 - 0.1*t",
        },
        qubits=2,
        duration=3.2,
        steps=28,
        gamma=0.45,
    ),
}
