"""What each step applies to the system: Trotter rotations, or the user's own circuit."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from qhl.errors import InputError
from qhl.gates.own_step import OwnStep, own_gates
from qhl.gates.standard import Placed, in_plain_gates
from qhl.machine import require_memory
from qhl.model.experiment import Experiment, check_runnable
from qhl.model.hamiltonian import coefficient_table
from qhl.model.parts import renumbered
from qhl.model.rotations import occurrences, shares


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
    check_runnable(experiment)
    terms, count, times = experiment.terms, experiment.step_count, experiment.midpoints
    copies = count / 2 if experiment.mode == "projective" else 1
    size = 2000 * copies * count * (len(terms) + experiment.qubits)
    require_memory(size, "the circuits", "use fewer time.steps")
    values = experiment.applied(terms, times)
    if experiment.step is not None:  # it applies what is programmed itself
        values = values - coefficient_table(experiment.hamiltonian, terms, times)
    steps = []
    pairs = zip(own_gates(own_step(experiment)), values.T * experiment.dt, strict=True)
    for index, (gates, angles) in enumerate(pairs):
        left = {term: float(angle) for term, angle in zip(terms, angles, strict=True) if angle}
        if experiment.step is not None and left and not experiment.errors:
            gates, left = folded_into_gates(experiment, index, gates, left)
        turns = list(left.items())
        if experiment.evolution == "trotter2" and turns:
            halves = [(term, angle / 2) for term, angle in turns[:-1]]
            turns = [*halves, turns[-1], *reversed(halves)]
        steps.append(Step(in_plain_gates(gates, native), turns))
    return steps


def joined_steps(each: Sequence[Sequence[Step]], qubits: int) -> list[Step]:
    """The steps of several systems of this many qubits, side by side."""
    steps = [Step([], []) for _ in each[0]]
    for index, own in enumerate(each):
        numbers = {qubit: index * qubits + qubit for qubit in range(qubits)}
        for step, (gates, rotations) in zip(steps, own, strict=True):
            step.gates.extend((gate, [numbers[qubit] for qubit in on]) for gate, on in gates)
            step.rotations.extend((str(renumbered(t, numbers)), angle) for t, angle in rotations)
    return steps


def own_step(experiment: Experiment) -> OwnStep:
    return OwnStep(experiment.step, experiment.qubits, experiment.step_count, experiment.dt)


def folded_into_gates(
    experiment: Experiment, index: int, gates: list[Placed], angles: dict[str, float]
) -> tuple[list[Placed], dict[str, float]]:
    """Each term's angle added to the gates that apply that term; and the angles that have none."""
    found = shares(occurrences(experiment.rotations[index]), angles)
    fixed = {entry.term for entry, _ in found if not entry.rotation.adjustable}
    found = [(entry, share) for entry, share in found if entry.term not in fixed]
    added = {e.rotation.place: e.sign * share * angles[e.term] for e, share in found}
    placed = {entry.term for entry, _ in found}
    return with_angles_added(gates, added), {t: a for t, a in angles.items() if t not in placed}


def with_angles_added(gates: list[Placed], added: Mapping[int, float]) -> list[Placed]:
    """With the rotations exp(−i·angle·term) at these places turned further."""
    return [
        (gate.base_class(float(gate.params[0] + 2 * added[index])) if index in added else gate, on)
        for index, (gate, on) in enumerate(gates)
    ]
