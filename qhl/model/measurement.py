"""The strength of each measurement: cos θ = exp(−Γ·dt), and a record is mean(x)/sin θ."""

import numpy as np

from qhl.model.arrays import Floats
from qhl.model.setup import Setup


def weak_strength(gamma: Floats, dt: float) -> Floats:
    """sin θ of a weak measurement at rate Γ."""
    # Exactly 1 marks a direct read of the qubit, which no ancilla's read may be taken for.
    return np.minimum(np.sqrt(-np.expm1(-2 * gamma * dt)), 1 - 1e-12)


def step_strengths(experiment: Setup) -> Floats:
    """sin θ of shape (step, qubit): 1 for a projective read, and 0 where nothing is read."""
    strengths = np.tile(
        weak_strength(experiment.monitoring, experiment.dt), (experiment.step_count, 1)
    )
    if experiment.mode == "projective":
        strengths[:] = 1.0
    elif experiment.final == "projective":
        strengths[-1] = 1.0
    return strengths


def ancilla_owners(experiment: Setup) -> list[int]:
    """The qubits that are measured weakly, and so need an ancilla."""
    strengths = step_strengths(experiment)
    return np.flatnonzero(((strengths > 0) & (strengths < 1)).any(axis=0)).tolist()
