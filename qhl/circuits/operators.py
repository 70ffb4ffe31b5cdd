"""Hamiltonians as Qiskit operators."""

from typing import Any

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from qhl.errors import check_number
from qhl.model.hamiltonian import as_hamiltonian, coefficient_table
from qhl.model.terms import factors, support


def to_sparse_pauli_op(
    hamiltonian: Any, time: float = 0.0, *, qubits: int | None = None
) -> SparsePauliOp:
    """H(time) from a mapping of terms to coefficients, on `qubits` or on as few as it needs.

    Args:
        hamiltonian: As `Experiment` takes it.
        time: At which its coefficients are taken.
        qubits: The operator's width.

    Returns:
        The operator, with its labels in Qiskit's order.

    Example:
        >>> qhl.to_sparse_pauli_op({"X0 Z1": "2*t"}, 0.5).to_list()
        [('ZX', (1+0j))]
    """
    checked = as_hamiltonian(hamiltonian, qubits)
    values = coefficient_table(checked, list(checked), np.array([check_number(time, "time")]))
    entries = [
        ("".join(axis for _, axis in factors(term)), [q for q, _ in factors(term)], value)
        for term, value in zip(checked, values[:, 0], strict=True)
    ]
    needed = 1 + max((max(support(term)) for term in checked), default=0)
    return SparsePauliOp.from_sparse_list(entries, qubits or needed)
