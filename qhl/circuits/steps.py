"""What each step applies to the system: Trotter rotations, or the user's own circuit."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitError

from qhl.circuits.gates import Placed, in_plain_gates, in_standard_gates, placed_gates
from qhl.circuits.qasm_reading import check_input, read_step
from qhl.circuits.qasm_values import duration
from qhl.circuits.qasm_writing import first_release_text, step_text
from qhl.errors import InputError, explained, located, shown
from qhl.machine import require_memory
from qhl.model.experiment import Experiment
from qhl.model.hamiltonian import coefficient_table


class Step(NamedTuple):
    """The user's gates with their qubits, if any, and then rotations exp(−i·angle·term).

    The gates are Qiskit's standard ones with numbers for angles, barriers, and delays in "s" or
    "dt". Steps may share these objects.
    """

    gates: list[Placed]
    rotations: list[tuple[str, float]]


def evolution_steps(experiment: Experiment, native: Collection[str] = ()) -> list[Step]:
    """One-qubit gates stay as written, and so do cx, cz, rzz and the gates named in `native`. The
    others are made of these."""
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
    for gates, angles in zip(_own_gates(experiment), values.T * experiment.dt, strict=True):
        turns = [(term, float(angle)) for term, angle in zip(terms, angles, strict=True) if angle]
        if experiment.evolution == "trotter2" and turns:
            halves = [(term, angle / 2) for term, angle in turns[:-1]]
            turns = [*halves, turns[-1], *reversed(halves)]
        steps.append(Step(in_plain_gates(gates, native), turns))
    return steps


def with_step_text(experiment: Experiment, stored: Any = None) -> Experiment:
    """The experiment with its own step as OpenQASM 3, in which form it can be stored.

    `stored` is the step of a run to be resumed. It is kept if it is how qhl 0.1 spelled this one.
    """
    if experiment.step is None or isinstance(experiment.step, str):
        return experiment
    with located("time.step"), explained("cannot be read", InputError):
        written = _written_steps(experiment)
        if stored is not None:
            with suppress(Exception):  # that release could not spell every step
                if stored == _joined(list(map(first_release_text, written))):
                    return replace(experiment, step=stored)
        if len(written) == 1:
            texts = _texts(written[0], experiment, range(experiment.step_count))
        else:
            texts = [_texts(step, experiment, range(k, k + 1))[0] for k, step in enumerate(written)]
    return replace(experiment, step=_joined(texts))


def _written_steps(experiment: Experiment) -> list[Any]:
    """One for all steps, or one for each."""
    step, count = experiment.step, experiment.step_count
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


def _inputs(experiment: Experiment, index: int) -> dict[str, float]:
    return {"time": experiment.dt * (index + 0.5), "step_length": experiment.dt, "k": index + 1}


def _texts(step: Any, experiment: Experiment, indices: range) -> list[str]:
    """One text for these steps, or else one for each."""
    if isinstance(step, str):
        return [step]
    if not isinstance(step, QuantumCircuit):
        raise InputError(f"must be a QuantumCircuit or OpenQASM 3, not {shown(step)}")
    for parameter in step.parameters:
        check_input(parameter.name, _inputs(experiment, 0))
    text = step_text(step)
    checked = {indices[0], indices[len(indices) // 2], indices[-1]} if step.parameters else ()
    if all(_says_the_same(text, step, _inputs(experiment, index)) for index in checked):
        return [text]
    return [step_text(_bound(step, _inputs(experiment, index))) for index in indices]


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


def _own_gates(experiment: Experiment) -> list[list[Placed]]:
    texts, count = with_step_text(experiment).step, experiment.step_count
    if texts is None:
        return [[]] * count
    texts = (texts,) * count if isinstance(texts, str) else texts
    steps: list[list[Placed]] = []
    with located("time.step"), explained("cannot be read", InputError):
        for index, text in enumerate(texts):
            repeats = index and text == texts[index - 1] and "input" not in text
            inputs = _inputs(experiment, index)
            steps.append(steps[-1] if repeats else read_step(text, experiment.qubits, inputs))
    return steps
