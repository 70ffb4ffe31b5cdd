"""Reproduce the paper's figures on simulated records:  python -m experiments.paper [FOLDER]"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

import qhl
from experiments.paper import figures
from experiments.paper.chain import (
    PUBLISHED,
    SIZES,
    coefficient_errors,
    largest_error,
    long_record,
    minimal_probes,
    scaling_error,
    scaling_study,
)

BUDGETS = np.logspace(6, 10, 5)
SEEDS = 10


def six_qubits(folder: Path) -> None:
    many = long_record()
    few = long_record(probes=minimal_probes(6))
    print(f"Six qubits: dt = {qhl.paper_time_step(many):.4g}, {many.steps} steps")
    fits = {len(qhl.choose_probes(e)): qhl.fit(qhl.paper_records(e), e) for e in (few, many)}
    for count, result in fits.items():
        rms = np.sqrt(np.mean(coefficient_errors(result, many)[:, result.times <= 3] ** 2))
        print(f"  {count} probes: rms {rms:.3f}, largest ‖Δμ‖₂ {largest_error(result, many):.2f}")
        print(*(f"    {warning}\n" for warning in result.warnings), sep="", end="")
    figures.coefficients(fits[36], many, folder / "coefficients.png")
    ideal = qhl.paper_records(replace(many, probes=many.probes[:1]), noiseless=True)
    figures.filtering(fits[36], ideal, folder / "filtering.png")
    figures.ensembles(fits, many, folder / "probes.png")


def scaling(folder: Path) -> None:
    studies = [scaling_study(qubits) for qubits in SIZES]
    clean = [qhl.paper_records(study, noiseless=True) for study in studies]

    def error(task: tuple[int, float, int]) -> float:
        size, budget, seed = task
        study = studies[size]
        # The noise of `paper_records`, added here so that each chain is simulated only once.
        squared = 2 * study.monitoring[0] * study.dt
        sigma = np.sqrt((squared + 1) / (squared * budget / 20))
        random = np.random.default_rng([size, int(np.log10(budget)), seed])
        noisy = replace(clean[size], z=clean[size].z + random.normal(0, sigma, len(clean[size])))
        return scaling_error(qhl.fit(noisy, study), study)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        errors = list(pool.map(error, product(range(len(SIZES)), BUDGETS, range(SEEDS))))
    table = np.reshape(errors, (len(SIZES), len(BUDGETS), SEEDS))
    mean, spread = table.mean(axis=2), table.std(axis=2, ddof=1)
    floors = [scaling_error(qhl.fit(r, e), e) for r, e in zip(clean, studies, strict=True)]
    rows = {
        "noiseless": [f"{floor:.8f}" for floor in floors],
        1e6: [f"{m:.2f} ± {s:.2f}" for m, s in zip(mean[:, 0], spread[:, 0], strict=True)],
        1e8: [f"{m:.3f} ± {s:.3f}" for m, s in zip(mean[:, 2], spread[:, 2], strict=True)],
        "alpha": [f"{-np.polyfit(np.log(BUDGETS), np.log(row), 1)[0]:.3f}" for row in mean],
    }
    print(f"Err for n = {SIZES}: ours (published)")
    for name, row in rows.items():
        cells = (f"{ours} ({theirs})" for ours, theirs in zip(row, PUBLISHED[name], strict=True))
        print(f"  {name}:", " | ".join(cells))
    print("  beta by budget:", np.polyfit(np.log(SIZES), np.log(mean), 1)[0].round(2))
    figures.scaling(BUDGETS, table, folder / "scaling.png")


if __name__ == "__main__":
    out = Path(sys.argv[1] if len(sys.argv) > 1 else "out/paper")
    out.mkdir(parents=True, exist_ok=True)
    figures.graphs(out / "graphs.png")
    six_qubits(out)
    scaling(out)
    print(f"Figures are in {out}")
