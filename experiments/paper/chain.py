"""The paper's spin chain, its probes and its published values, through qhl's public API."""

from dataclasses import replace
from typing import Any

import numpy as np

import qhl

SIZES = (2, 4, 6, 8)
# The values that the authors publish with their code, for n in SIZES.
PUBLISHED = {
    "noiseless": (0.08376686, 0.09582175, 0.12060545, 0.17105420),
    1e6: (2.39, 3.91, 4.68, 5.56),
    1e8: (0.307, 0.392, 0.531, 0.609),
    "alpha": (0.360, 0.405, 0.394, 0.383),
}
# States of (left neighbor, target, right neighbor) that isolate the field and each coupling.
_PATTERNS = (("X+", "Y+", "X+"), ("Y-", "X+", "Z+"), ("Z+", "X+", "Y-"))


def hamiltonian(qubits: int) -> dict[str, Any]:
    fields = [f"1 + 0.5*cos(pi*t + {j})" for j in range(qubits)]
    couplings = ["0.5 + 0.2*t" if j % 2 == 0 else 0.5 for j in range(qubits - 1)]
    return qhl.chain(qubits, {"X": fields, "YY": couplings})


def minimal_probes(qubits: int) -> tuple[str, ...]:
    """The paper's nine: each pattern, with its target on each residue of the site modulo 3."""
    return tuple(
        " ".join(
            f"{state[0]}{q}{state[1]}" for q in range(qubits) for state in [p[(q - c + 1) % 3]]
        )
        for c in range(3)
        for p in _PATTERNS
    )


def random_probes(qubits: int, count: int) -> tuple[str, ...]:
    design = qhl.ProbeDesign("random", count, seed=42)
    return qhl.choose_probes(qhl.Experiment(qubits, duration=1, steps=1, gamma=0, probes=design))


def blind_chain(qubits: int, **settings: Any) -> qhl.Experiment:
    """The chain as planted terms, so that no estimator sees it."""
    truth = hamiltonian(qubits)
    settings.setdefault("probes", random_probes(qubits, 36))
    return qhl.Experiment(qubits, planted=truth, learn=list(truth), **settings)


def scaling_study(qubits: int, total_shots: float = 1e6, seed: int = 0, **local: Any) -> Any:
    """50 records from t = 0, 0.02 apart, of the nine minimal probes and eleven random ones."""
    return blind_chain(
        qubits,
        probes=minimal_probes(qubits) + random_probes(qubits, 11),
        duration=0.98,
        steps=49,
        evolution="continuous",
        gamma=1e-3,
        final="weak",
        shots=total_shots / 20,
        seed=seed,
        method="local",
        local=qhl.LocalOptions(**{"window": 21, "bootstrap": 0} | local),
    )


def coefficient_errors(result: qhl.Result, experiment: qhl.Experiment) -> np.ndarray:
    """Learned minus true, in shape (term, time)."""
    return result.values - experiment.applied(result.terms, result.times)


def scaling_error(result: qhl.Result, experiment: qhl.Experiment) -> float:
    """The paper's Err: the root of the summed squared errors over t = 0.20, 0.22, … 0.28."""
    times = np.linspace(0.2, 0.28, 5)
    learned = np.array([[result.at(time)[term] for time in times] for term in result.terms])
    return float(np.linalg.norm(learned - experiment.applied(result.terms, times)))


def long_record(**changes: Any) -> qhl.Experiment:
    """The six-qubit reconstruction: 10⁹ shots per probe, to T = 3.5, at the paper's time step."""
    experiment = blind_chain(
        6,
        evolution="continuous",
        gamma=1e-3,
        final="weak",
        shots=10**9,
        method="local",
        local=qhl.LocalOptions(bootstrap=0),
    )
    experiment = replace(experiment, **changes)
    dt = qhl.paper_time_step(experiment)
    return replace(experiment, duration=int(3.5 / dt) * dt, steps=int(3.5 / dt))


def largest_error(result: qhl.Result, experiment: qhl.Experiment) -> float:
    """The largest ‖Δμ‖₂ on 0.2 ≤ t ≤ 3."""
    inside = (result.times >= 0.2) & (result.times <= 3)
    return float(np.linalg.norm(coefficient_errors(result, experiment)[:, inside], axis=0).max())
