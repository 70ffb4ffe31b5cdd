"""A whole chip in one QPU minute, and systems of independent parts."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import qhl
from experiments.benchmarks.devices import FIRST_SEED
from experiments.benchmarks.measures import blind, rms, timed
from qhl.backends.fake import fake_backend
from qhl.circuits.chip import describe_chip


def survey(seed: int = FIRST_SEED) -> None:
    """experiments/chip.toml with every effect on, and ZZ errors of 30 mrad on five couplers"""
    made = qhl.read_experiment(Path(__file__).parents[1] / "chip.toml")
    random = np.random.default_rng(seed)
    working = sorted(map(sorted, describe_chip(fake_backend(made.backend)).couplers.edges))
    chosen = [tuple(working[index]) for index in random.choice(len(working), 5, replace=False)]
    planted = {f"Z{a} Z{b}": 0.015 * random.choice([-1, 1]) / made.dt for a, b in chosen}
    device = qhl.DeviceOptions(tile=True, planted=planted, effects={"seed": seed})
    made = replace(made, device=device, seed=seed)
    plan, planning = timed(qhl.plan, made)
    with TemporaryDirectory() as folder:
        sampling = timed(qhl.submit, made, folder)[1]
        result, fitting = timed(qhl.collect, folder)
    print(
        f"  {plan.cost['QPU seconds, estimated']:.0f} QPU s, {len(result.patches)} of "
        f"{len(working)} working couplers; planning {planning:.0f} s, sampling {sampling:.0f} s, "
        f"fitting and writing {fitting:.0f} s"
    )
    found = [(p.physical_qubits, term) for p in result.patches for term in p.significant_terms]
    false = [entry for entry in found if entry[0] not in chosen or entry[1] != "Z0 Z1"]
    verdicts = np.unique([patch.verdict for patch in result.patches], return_counts=True)
    print(f"  found {len(found) - len(false)} of 5; false findings {false}; verdicts {verdicts}")
    clean = [patch for patch in result.patches if patch.physical_qubits not in chosen]
    for term in result.terms:
        errors = 1e3 * np.array([patch.angles[term][1] for patch in result.patches])
        pulls = np.array([np.divide(*patch.angles[term]) for patch in clean])
        print(
            f"  {term}: median stderr {np.nanmedian(errors):.1f} mrad, "
            f"rms pull {rms(pulls[np.isfinite(pulls)]):.2f}"
        )


def pairs() -> None:
    """eight uncoupled pairs with noise learned, against each pair alone"""
    errors = []
    for count in (8, 1):
        truth = {
            term: value
            for q in range(0, 2 * count, 2)
            for term, value in {f"X{q}": 1.0, f"X{q + 1}": 0.7, f"Y{q} Y{q + 1}": 0.5}.items()
        }
        settings = {"duration": 3.6, "steps": 12, "gamma": 0.6, "shots": 2000, "learn_noise": True}
        result = qhl.run(blind(truth, 2 * count, constant=list(truth), **settings))
        errors.append(f"{rms(result.stderr):.4f} by {result.method}")
    print("  rms standard errors: {} together, {} alone".format(*errors))


BENCHMARKS = (survey, pairs)
