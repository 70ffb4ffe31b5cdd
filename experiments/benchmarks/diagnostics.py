"""The score test for missing terms."""

from dataclasses import replace

import numpy as np

import qhl
from experiments.benchmarks.measures import repeated

PROGRAMMED = qhl.chain(3, {"X": ["1 + 0.5*cos(pi*t)", 0.8, 1.1], "YY": 0.5})
BASE = qhl.Experiment(3, PROGRAMMED, duration=3, steps=15, gamma=0.6, backend="model")
CASES = (("smooth", 4000, 0.15), ("trajectory", 400, 0.08))


def missing_terms() -> None:
    """three qubits, 18 probes: 20 hidden terms drawn at random, and 40 complete models"""
    pool = [f"{a}{q}" for q in range(3) for a in "YZ"]
    pool += [f"{a}{p} {b}{q}" for p, q in ((0, 1), (1, 2), (0, 2)) for a in "XYZ" for b in "XZ"]
    hidden = np.random.default_rng(0).choice(pool, 20, replace=False).tolist()
    for method, shots, size in CASES:
        base = replace(BASE, method=method, shots=shots)
        results = [qhl.run(replace(base, planted={t: size}, seed=s)) for s, t in enumerate(hidden)]
        first = sum(r.suggested_terms[:1] == (t,) for r, t in zip(results, hidden, strict=True))
        silent = sum(not result.suggested_terms for result in results)
        alarms = sum(bool(r.suggested_terms) or not r.fits for r in repeated(base, range(100, 140)))
        print(
            f"  {method}, {shots} shots, size {size}: ranked first in {first} of 20 (not detected "
            f"in {silent}); false alarms in {alarms} of 40",
            flush=True,
        )


BENCHMARKS = (missing_terms,)
