"""A user's own step, as Qiskit gates, as OpenQASM 3 text, and as Pauli rotations."""
