"""Whether the jobs of a run saw the same device."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from qhl.records.shots import Shots

_TIME_BINS = 4


def drift_p_value(batches: Sequence[Shots]) -> tuple[float, int]:
    """The p-value of "no drift", and the qubit that moved most.

    Each shot is reduced to a few time averages per qubit. Their scatter between batches is judged
    against their scatter within, which allows for the correlation along a shot.
    """
    steps, qubits = batches[0].steps, batches[0].qubits
    edges = np.unique(np.linspace(0, steps - 1, _TIME_BINS + 1).astype(int))
    chi2, dof = np.zeros(qubits), np.zeros(qubits)
    for probe in range(len(batches[0].probes)):
        features = [np.add.reduceat(b.bits(probe), edges, axis=1, dtype=float) for b in batches]
        pooled = np.concatenate(features)
        centered = (pooled - pooled.mean(axis=0)).transpose(2, 0, 1)
        precision = np.linalg.pinv(centered.mT @ centered / len(pooled), rcond=1e-9, hermitian=True)
        for part in features:
            shift = (part.mean(axis=0) - pooled.mean(axis=0)).T
            chi2 += len(part) * np.einsum("qi,qij,qj->q", shift, precision, shift)
        dof += (len(batches) - 1) * np.linalg.matrix_rank(precision, hermitian=True)
    p_values = np.where(dof > 0, special.chdtrc(np.maximum(dof, 1), chi2), 1.0)
    return min(1.0, float(p_values.min()) * qubits), int(p_values.argmin())
