"""The score test for missing terms, and real cross-resonance data."""

import os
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


def cross_resonance() -> None:
    """measured data, from the file that QHL_CROSS_RESONANCE names"""
    if not (path := os.environ.get("QHL_CROSS_RESONANCE")):
        return
    terms = ["X1", "Y1", "Z1", "Z0 X1", "Z0 Y1", "Z0 Z1"]
    base = qhl.Experiment(
        2, constant=terms, learn_noise=True, evolution="continuous", mode="projective"
    )
    for offset in (False, True):
        result = qhl.fit(path, replace(base, learn_time_offset=offset))
        values = ", ".join(f"{d.learned:.3f} ± {d.stderr:.3f}" for d in result.differences)
        print(f"  offset {result.time_offset}: χ²/dof {result.chi2_per_dof:.2f}; {values}")


BENCHMARKS = (missing_terms, cross_resonance)
