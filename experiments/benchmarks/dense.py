"""The paper's estimator as its text describes it, on dense matrices: the baseline for `local`."""

from functools import reduce

import numpy as np
from scipy.signal import savgol_filter

PAULI = {"X": np.array([[0, 1], [1, 0]]), "Y": np.array([[0, -1j], [1j, 0]]), "Z": np.diag([1, -1])}


def matrix(term: str, qubits: int) -> np.ndarray:
    parts = {int(factor[1:]): PAULI[factor[0]] for factor in term.split()}
    return reduce(np.kron, [parts.get(qubit, np.eye(2)) for qubit in range(qubits)]).astype(complex)


def density(probe: str) -> np.ndarray:
    parts = [(np.eye(2) + int(f[-1] + "1") * PAULI[f[0]]) / 2 for f in probe.split()]
    return reduce(np.kron, parts).astype(complex)


def dense_local(
    z: np.ndarray,
    probes: tuple[str, ...],
    terms: tuple[str, ...],
    gamma: float,
    dt: float,
    window: int,
) -> np.ndarray:
    """Coefficients (term, time) from records (probe, time, qubit). All probes advance together."""
    qubits = z.shape[2]
    slopes = savgol_filter(z, window, 3, deriv=1, delta=dt, axis=1)
    operators = np.array([matrix(term, qubits) for term in terms])
    zs = [matrix(f"Z{qubit}", qubits) for qubit in range(qubits)]
    pairs = [
        (j, m, -1j * (zs[j] @ w - w @ zs[j]))
        for j in range(qubits)
        for m, w in enumerate(operators)
    ]
    pairs = [pair for pair in pairs if pair[2].any()]
    site, member = np.array([pair[:2] for pair in pairs]).T
    commutators = np.array([pair[2].T.ravel() for pair in pairs]).T
    damping = sum(gamma / 2 * (np.outer(z.diagonal(), z.diagonal()).real - 1) for z in zs)
    states = np.array([density(probe) for probe in probes])
    values = np.zeros((len(terms), z.shape[1]))
    for k in range(z.shape[1]):
        entries = (states.reshape(len(probes), -1) @ commutators).real
        for j in range(qubits):
            left, singular, right = np.linalg.svd(entries[:, site == j], full_matrices=False)
            inverse = np.where(singular > 5e-3, 1 / np.maximum(singular, 5e-3), 0)
            values[member[site == j], k] += right.T @ (inverse * (left.T @ slopes[:, k, j]))
        values[:, k] /= np.bincount(member)
        product = np.tensordot(values[:, k], operators, 1) @ states
        states += dt * (-1j * (product - product.conj().mT) + damping * states)
    return values
