"""The step or the Hamiltonian that cancels the errors found."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qhl.circuits.gadgets import rotate
from qhl.circuits.steps import folded_into_gates, own_step, with_angles_added
from qhl.gates.own_step import own_gates
from qhl.gates.standard import as_circuit
from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment
from qhl.model.expression import Expression
from qhl.model.hamiltonian import coefficient_table
from qhl.model.rotations import carried

# What is left of an error counts as gone below this many standard errors.
_GONE = 3.0
# A change of angle may spill this share of its square into terms that were not learned.
_SPILL = 0.01


class Errors(NamedTuple):
    """For each learned term its difference and that one's error, at the `times`."""

    times: Floats
    differences: Mapping[str, Floats]
    stderr: Mapping[str, Floats]
    significant: tuple[str, ...]


def corrected_hamiltonian(experiment: Experiment, errors: Errors) -> dict[str, Any]:
    """In the same Trotter order, for which a term before a corrected one may be listed as 0."""
    needed = {*experiment.hamiltonian, *errors.significant}
    last = max(index for index, term in enumerate(experiment.terms) if term in needed)
    corrected: dict[str, Any] = {}
    for term in experiment.terms[: last + 1]:
        now = experiment.hamiltonian.get(term, 0.0)
        gap = errors.differences[term] if term in errors.significant else np.zeros(1)
        steady = np.ptp(gap) <= 1e-9 * np.abs(gap).max()
        if steady and isinstance(now, Expression):
            corrected[term] = f"({now.text}) {-gap[0]:+.6g}" if gap[0] else now.text
        elif steady and not callable(now):
            corrected[term] = float(now - gap[0])
        elif gap.any():
            values = coefficient_table(experiment.hamiltonian, [term], errors.times)[0] - gap
            corrected[term] = errors.times.tolist(), values.tolist()
        else:
            corrected[term] = now
    return corrected


def corrected_circuits(experiment: Experiment, errors: Errors) -> list[QuantumCircuit]:
    """One for each step, or a single one if they are all alike."""
    steps, circuits = own_gates(own_step(experiment)), []
    added, left = _folded(experiment, errors) if experiment.errors else ({}, errors.differences)
    kept = [
        term for term in reversed(experiment.terms) if term in left and term in errors.significant
    ]
    for index, gates in enumerate(steps):
        angles = {term: -float(left[term][index]) * experiment.dt for term in kept}
        if not experiment.errors:
            gates, angles = folded_into_gates(experiment, index, gates, angles)
        changes = {place: float(angle[index]) for place, angle in added.items()}
        circuits.append(as_circuit(with_angles_added(gates, changes), experiment.qubits))
        for term, angle in angles.items():
            rotate(circuits[-1], term, angle, range(experiment.qubits))
    return circuits[:1] if all(circuit == circuits[0] for circuit in circuits) else circuits


def _folded(experiment: Experiment, errors: Errors) -> tuple[dict[int, Floats], dict[str, Floats]]:
    """The changes of the gates' angles at each step, and the errors that need gates of their own.

    A gate turned by δ more adds δ·V·G·V† after the step, with V the gates after it. It is changed
    if that removes a significant error and brings in none.
    """
    steps, terms = experiment.rotations, list(errors.differences)
    left, added = dict(errors.differences), dict[int, Floats]()

    def standing(values: Mapping[str, Floats]) -> set[str]:
        return {t for t in values if np.sqrt(np.mean((values[t] / errors.stderr[t]) ** 2)) > _GONE}

    open_terms = set(errors.significant)
    alike = len({tuple((r.term, r.place) for r in step) for step in steps}) == 1
    for position, rotation in reversed(list(enumerate(steps[0] * alike))):
        if not (rotation.adjustable and open_terms):
            continue
        found = {id(step): step for step in steps}
        images = {key: carried(rotation.term, step[position + 1 :]) for key, step in found.items()}
        image = {t: np.array([images[id(step)].get(t, 0.0) for step in steps]) for t in terms}
        image = {term: shares for term, shares in image.items() if shares.any()}
        if np.min(sum(shares**2 for shares in image.values())) < 1 - _SPILL:
            continue
        size = np.sum([shares * left[term] for term, shares in image.items()], axis=0)
        after = {term: left[term] - size * shares for term, shares in image.items()}
        remaining = standing(after)
        if remaining < open_terms & set(image) | (remaining & standing(left) - open_terms):
            added[rotation.place] = -size * experiment.dt
            left, open_terms = left | after, open_terms - (set(image) - remaining)
    return added, {term: left[term] for term in open_terms}
