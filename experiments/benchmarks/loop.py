"""Using a result: correcting a layer, predicting, and comparing."""

from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, Pauli, Statevector, process_fidelity
from scipy import linalg

import qhl
from experiments.benchmarks.devices import FIRST_SEED, qpu_seconds


def layer() -> QuantumCircuit:
    step = QuantumCircuit(3)
    step.rx(0.9, [0, 1, 2])
    step.rzz(0.7, 0, 1)
    step.cz(1, 2)
    return step


def turn(term: str, angle: float, qubits: int) -> np.ndarray:
    return linalg.expm(-1j * qhl.to_sparse_pauli_op({term: angle}, qubits=qubits).to_matrix())


def correction() -> None:
    """a layer of RX, RZZ and CZ with three random errors of 0.03 to 0.05, every effect on"""
    for seed in range(FIRST_SEED, FIRST_SEED + 6):
        random, backend = np.random.default_rng(seed), ("fake_kingston", "fake_fez")[seed % 2]
        device = qhl.DeviceOptions(effects={"seed": seed})
        made = qhl.Experiment(3, step=layer(), backend=backend, seed=seed, device=device)
        terms = sorted(random.choice(made.terms, 3, replace=False), key=made.terms.index)
        sizes = random.uniform(0.03, 0.05, 3) * random.choice([-1, 1], 3)
        made = replace(made, planted=dict(zip(terms, sizes, strict=True)), shots=2000)
        result = qhl.run(made)
        corrected, losses = result.corrected_step(), []
        for step in (layer(), corrected):
            ran = Operator(step)
            for term, size in made.planted.items():
                ran = ran.compose(turn(term, size, 3))
            losses.append(1 - process_fidelity(ran, Operator(layer())))
        check = qhl.run(replace(made, step=corrected, intent=layer(), seed=seed + 100))
        print(
            f"  {backend}, {qpu_seconds(made):.0f} QPU s: planted {list(made.planted)}, flagged "
            f"{list(result.significant_terms)}; infidelity {losses[0]:.1e} to {losses[1]:.1e}, "
            f"{losses[0] / losses[1]:.0f} times; the check flags {list(check.significant_terms)}",
            flush=True,
        )


def _wavy(seed: int, day: int = 0, distortion: str = "0") -> qhl.Experiment:
    size, speed, level = np.random.default_rng(seed).uniform([0.1, 0.5, -0.1], [0.4, 3, 0.1])
    return qhl.Experiment(
        2,
        {"X0": 1.0, "X1": 0.7, "Y0 Y1": 0.5},
        planted={"X0": f"{size}*sin({speed}*t)", "X1": distortion, "Z0": level},
        learn=["X0", "X1", "Y0 Y1"],
        constant=["Z0"],
        duration=3,
        steps=15,
        gamma=0.6,
        backend="model",
        seed=seed + 1000 * day,
    )


def predictions_and_comparisons() -> None:
    """two qubits with a random wave, 50 seeds; the distortion is 0.1·cos(2πt/T) in another term"""
    held, alarms, found = [], 0, 0
    for seed in range(FIRST_SEED, FIRST_SEED + 50):
        made = _wavy(seed)
        result, state, truth = qhl.run(made), Statevector.from_label("r+"), []
        for column in made.applied(made.terms, made.midpoints).T:
            for term, value in zip(made.terms, column, strict=True):
                state = state.evolve(turn(term, value * made.dt, 2))
            truth.append([state.expectation_value(Pauli(label)).real for label in ("IZ", "XY")])
        for observable, values in zip(("Z0", "Y0 X1"), np.transpose(truth), strict=True):
            means, stderr = result.predict("X0+ Y1+", observable, made.record_times)
            held.append(np.abs(means - values) < 1.96 * stderr)
        alarms += bool(qhl.compare(result, qhl.run(_wavy(seed, 1))).significant_terms)
        distorted = qhl.run(_wavy(seed, 2, "0.1*cos(2*pi*t/3)"))
        found += "X1" in qhl.compare(result, distorted).significant_terms
    print(
        f"  intervals hold {np.mean(held):.1%}; {alarms} false alarms; distortion found in {found}"
    )


BENCHMARKS = (correction, predictions_and_comparisons)
