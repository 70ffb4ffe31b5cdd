"""Qiskit circuits for an experiment."""
