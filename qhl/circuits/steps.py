"""What each step applies to the system: Trotter rotations, or the user's own circuit."""

import contextlib
import io
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit, qasm3, transpile

from qhl.errors import InputError, counted, located, shown
from qhl.machine import require_memory
from qhl.model.experiment import Experiment
from qhl.model.hamiltonian import coefficient_table

_KEPT_GATES = ["id", "x", "sx", "rx", "ry", "rz", "u", "h", "cx", "cz", "rzz", "delay"]


class Step(NamedTuple):
    """The user's gates with their qubits, if any, and then rotations exp(−i·angle·term)."""

    gates: list[tuple[Any, list[int]]]
    rotations: list[tuple[str, float]]


def evolution_steps(experiment: Experiment) -> list[Step]:
    if experiment.evolution == "continuous":
        raise InputError(
            'time.evolution: "continuous" describes an analog device and has no circuit; use '
            '"trotter1" or "trotter2", or the backend "model"'
        )
    terms, count, times = experiment.terms, experiment.step_count, experiment.midpoints
    copies = count / 2 if experiment.mode == "projective" else 1
    size = 2000 * copies * count * (len(terms) + experiment.qubits)
    require_memory(size, "the circuits", "use fewer time.steps")
    values = experiment.applied(terms, times)
    if experiment.step is not None:  # it applies what is programmed itself
        values = values - coefficient_table(experiment.hamiltonian, terms, times)
    steps = []
    for circuit, angles in zip(_own_circuits(experiment), values.T * experiment.dt, strict=True):
        turns = [(term, float(angle)) for term, angle in zip(terms, angles, strict=True) if angle]
        if experiment.evolution == "trotter2" and turns:
            halves = [(term, angle / 2) for term, angle in turns[:-1]]
            turns = [*halves, turns[-1], *reversed(halves)]
        steps.append(Step(_gates(circuit) if circuit else [], turns))
    return steps


def with_step_text(experiment: Experiment) -> Experiment:
    """The experiment with its own step as OpenQASM 3, in which form it can be stored."""
    step = experiment.step
    if step is None or isinstance(step, str):
        return experiment
    if callable(step):
        step = [step(k) for k in range(1, experiment.step_count + 1)]
    texts = tuple(map(_as_text, step if isinstance(step, list | tuple) else [step]))
    return replace(experiment, step=texts[0] if len(set(texts)) == 1 else texts)


def _gates(circuit: QuantumCircuit) -> list[tuple[Any, list[int]]]:
    return [(i.operation, [circuit.find_bit(q).index for q in i.qubits]) for i in circuit.data]


def _as_text(step: Any) -> str:
    if isinstance(step, str):
        return step
    if not isinstance(step, QuantumCircuit):
        raise InputError(f"time.step: must be a QuantumCircuit or OpenQASM 3, not {shown(step)}")
    with located("time.step"):
        return qasm3.dumps(_in_plain_gates(step), disable_constants=True)


def _own_circuits(experiment: Experiment) -> list[QuantumCircuit | None]:
    texts, count = with_step_text(experiment).step, experiment.step_count
    if texts is None:
        return [None] * count
    texts = (texts,) * count if isinstance(texts, str) else texts
    circuits: list[QuantumCircuit | None] = []
    with located("time.step"):
        if len(texts) != count:
            raise InputError(f"lists {len(texts)} circuits for {count} steps")
        for index, text in enumerate(texts):
            circuit = _parsed(text)
            if circuit.num_qubits != experiment.qubits:
                raise InputError(
                    f"has {counted(circuit.num_qubits, 'qubit')}, not {experiment.qubits}"
                )
            known = {
                "time": experiment.midpoints[index],
                "step_length": experiment.dt,
                "k": index + 1,
            }
            names = [parameter.name for parameter in circuit.parameters]
            for name in set(names) - set(known):
                raise InputError(f"its input {shown(name)} is not one of {', '.join(known)}")
            circuits.append(circuit.assign_parameters(np.array([known[name] for name in names])))
    return circuits


@lru_cache(maxsize=256)
def _parsed(text: str) -> QuantumCircuit:
    complaints = io.StringIO()
    try:
        with contextlib.redirect_stderr(complaints):  # the parser prints where it failed
            circuit = qasm3.loads(text)
    except Exception as error:  # its failures share no base class
        cause = complaints.getvalue().strip() or str(error) or _place_of(error)
        raise InputError(f"is not OpenQASM 3 that Qiskit can read: {shown(cause)}") from None
    return _in_plain_gates(circuit)


def _place_of(error: Exception) -> str:
    reasons = getattr(error.__cause__, "args", ())
    token = getattr(reasons[0], "offendingToken", None) if reasons else None
    return f"line {token.line}, near {token.text}" if token else "a syntax error"


def _in_plain_gates(circuit: QuantumCircuit) -> QuantumCircuit:
    """Gate for gate, with no optimisation: an echo that should do nothing must still run."""
    for instruction in circuit.data:
        if instruction.clbits or instruction.name == "reset" or instruction.is_control_flow():
            raise InputError(f"holds {instruction.name!r}, but a step may only evolve the qubits")
    bare = QuantumCircuit(circuit.num_qubits)
    for operation, qubits in _gates(circuit):
        bare.append(operation, qubits)
    return transpile(bare, basis_gates=_KEPT_GATES, optimization_level=0)
