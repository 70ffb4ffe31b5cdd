"""The accuracy and the speed of `smooth`."""

import numpy as np

import qhl
from experiments.benchmarks.measures import rms_error, timed
from experiments.paper.chain import blind_chain


def chain() -> None:
    """six qubits, 36 probes × 10,000 shots, Γ = 0.2; rms over t ≤ 3 and seconds, five seeds"""
    experiment = blind_chain(6, duration=3.5, steps=35, gamma=0.2, shots=10_000, backend="model")
    rows = []
    for seed in range(5):
        records = qhl.average_shots(qhl.simulate(experiment, seed=seed), experiment)
        result, seconds = timed(qhl.fit, records, experiment)
        rows.append((rms_error(result, experiment, 3), seconds))
    print("  median rms {:.4f}, median fit {:.1f} s".format(*np.median(rows, axis=0)))


BENCHMARKS = (chain,)
