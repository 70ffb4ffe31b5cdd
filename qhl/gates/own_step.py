"""The step that a user wrote, in any of its forms, as text and as each step's gates."""

from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, CircuitError

from qhl.errors import InputError, explained, located, shown
from qhl.gates.qasm_reading import check_input, read_step
from qhl.gates.qasm_values import duration
from qhl.gates.qasm_writing import first_release_text, step_text
from qhl.gates.standard import Placed, in_standard_gates, placed_gates


class OwnStep(NamedTuple):
    """`step` is a circuit, text, one of these for each step, or a function of k."""

    step: Any
    qubits: int
    step_count: int
    dt: float


def as_text(own: OwnStep, stored: Any = None) -> Any:
    """The step as OpenQASM 3, in which form it can be stored.

    `stored` is the step of a run to be resumed. It is kept if it is how qhl 0.1 spelled this one.
    """
    if own.step is None or isinstance(own.step, str):
        return own.step
    with located("time.step"), explained("cannot be read", InputError):
        written = _written_steps(own)
        if stored is not None:
            with suppress(Exception):  # that release could not spell every step
                if stored == _joined(list(map(first_release_text, written))):
                    return stored
        if len(written) == 1:
            texts = _texts(written[0], own, range(own.step_count))
        else:
            texts = [_texts(step, own, range(k, k + 1))[0] for k, step in enumerate(written)]
    return _joined(texts)


def _written_steps(own: OwnStep) -> list[Any]:
    """One for all steps, or one for each."""
    step, count = own.step, own.step_count
    if isinstance(step, tuple) and len(step) not in (1, count):
        raise InputError(f"lists {len(step)} circuits for {count} steps")
    if not callable(step):
        return list(step) if isinstance(step, tuple) else [step]
    written = []
    for k in range(1, count + 1):
        with explained(f"the function failed at k = {k}", InputError):
            made = step(k)
        # The function may go on to change the same circuit.
        written.append(made.copy() if isinstance(made, QuantumCircuit) else made)
    return written


def _joined(texts: list[str]) -> str | tuple[str, ...]:
    return texts[0] if len(set(texts)) == 1 else tuple(texts)


def _inputs(own: OwnStep, index: int) -> dict[str, float]:
    return {"time": own.dt * (index + 0.5), "step_length": own.dt, "k": index + 1}


def _texts(step: Any, own: OwnStep, indices: range) -> list[str]:
    """One text for these steps, or else one for each."""
    if isinstance(step, str):
        return [step]
    if not isinstance(step, QuantumCircuit):
        raise InputError(f"must be a QuantumCircuit or OpenQASM 3, not {shown(step)}")
    for parameter in step.parameters:
        check_input(parameter.name, _inputs(own, 0))
    text = step_text(step)
    checked = {indices[0], indices[len(indices) // 2], indices[-1]} if step.parameters else ()
    if all(_says_the_same(text, step, _inputs(own, index)) for index in checked):
        return [text]
    return [step_text(_bound(step, _inputs(own, index))) for index in indices]


def _bound(circuit: QuantumCircuit, inputs: dict[str, float]) -> QuantumCircuit:
    try:
        return circuit.assign_parameters({p: inputs[p.name] for p in circuit.parameters})
    except (ArithmeticError, CircuitError) as error:
        place = f"k = {inputs['k']}, time = {inputs['time']:g}"
        raise InputError(f"an angle or a delay has no valid value at {place}") from error


def _says_the_same(text: str, circuit: QuantumCircuit, inputs: dict[str, float]) -> bool:
    """Qiskit prints a formula for people to read, so the text may mean another, or nothing."""
    try:
        read = read_step(text, circuit.num_qubits, inputs)
    except InputError:
        return False
    meant = list(in_standard_gates(placed_gates(_bound(circuit, inputs))))
    return len(read) == len(meant) and all(
        (first.name, on) == (second.name, qubits)
        and np.allclose(_arguments(first), _arguments(second), rtol=1e-11, atol=0)
        for (first, on), (second, qubits) in zip(read, meant, strict=True)
    )


def _arguments(operation: Any) -> list[complex]:
    if operation.name == "delay":
        return [duration(operation.duration, operation.unit).length]
    return [complex(angle) for angle in operation.params]


def own_gates(own: OwnStep) -> list[list[Placed]]:
    texts, count = as_text(own), own.step_count
    if texts is None:
        return [[]] * count
    texts = (texts,) * count if isinstance(texts, str) else texts
    steps: list[list[Placed]] = []
    with located("time.step"), explained("cannot be read", InputError):
        for index, text in enumerate(texts):
            repeats = index and text == texts[index - 1] and "input" not in text
            inputs = _inputs(own, index)
            steps.append(steps[-1] if repeats else read_step(text, own.qubits, inputs))
    return steps


def text_within(own: OwnStep, qubits: tuple[int, ...]) -> str | tuple[str, ...]:
    """The step's gates on these qubits, which no gate may join to another, numbered from 0."""
    steps, texts = _kept_gates(own._replace(step=as_text(own))), {}
    for key, gates in {id(gates): gates for gates in steps}.items():
        circuit = QuantumCircuit(len(qubits))
        for operation, on in gates:
            if kept := [qubits.index(qubit) for qubit in on if qubit in qubits]:
                circuit.append(
                    Barrier(len(kept)) if operation.name == "barrier" else operation, kept
                )
        texts[key] = step_text(circuit)
    return _joined([texts[id(gates)] for gates in steps])


_kept_gates = lru_cache(maxsize=2)(own_gates)
