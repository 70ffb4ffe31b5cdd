"""A step's circuit as the OpenQASM 3 that a run stores, with every gate under its own name."""

from typing import Any

from qiskit import QuantumCircuit, qasm3
from qiskit.circuit import ParameterExpression

from qhl.errors import InputError, check_number
from qhl.gates.qasm_values import duration
from qhl.gates.standard import in_standard_gates, placed_gates, translated_to_plain


def step_text(circuit: QuantumCircuit) -> str:
    lines = ["OPENQASM 3.0;", 'include "stdgates.inc";']
    lines += [f"input float[64] {parameter.name};" for parameter in circuit.parameters]
    lines += [f"qubit[{circuit.num_qubits}] q;"]
    for operation, qubits in in_standard_gates(placed_gates(circuit)):
        lines += [f"{_call(operation)} {', '.join(f'q[{qubit}]' for qubit in qubits)};"]
    return "\n".join(lines) + "\n"


def first_release_text(step: QuantumCircuit | str) -> str:
    """What qhl 0.1 stored for this step."""
    if isinstance(step, str):
        return step
    return qasm3.dumps(translated_to_plain(step), disable_constants=True)


def _call(operation: Any) -> str:
    if operation.name == "delay":
        if operation.unit == "expr":
            raise InputError("a delay must have a fixed length, not a stretch or an expression")
        unit = duration(1, operation.unit)
        length = _formula(operation.duration * unit.length, "delay")
        is_number = not isinstance(operation.duration, ParameterExpression)
        return f"delay[{length}{unit.unit}]" if is_number else f"delay[({length}) * 1{unit.unit}]"
    name = "U" if operation.name == "u" else operation.name
    angles = ", ".join(_formula(angle, name) for angle in operation.params)
    return f"{name}({angles})" if angles else name


def _formula(value: Any, gate: str) -> str:
    if isinstance(value, ParameterExpression):
        if value.parameters:
            return str(value)
        value = value.numeric()
    return repr(check_number(value, f"the argument of {gate}"))
