"""An observable under many draws of the coefficients, with no monitoring and no noise."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from qhl.dynamics.channels import experiment_channels
from qhl.dynamics.schedule import schedule_amounts
from qhl.dynamics.simulation import known_rates, make_schedule
from qhl.dynamics.tables import amplitudes, pauli_action
from qhl.errors import InputError
from qhl.model.arrays import Floats
from qhl.model.graphs import qubit_graph
from qhl.model.probes import eigenstates, spell_probe
from qhl.model.setup import Setup
from qhl.model.terms import support

# Hundreds of state vectors of this size take seconds.
_MOST_QUBITS = 10

# From times to what each draw adds to each unknown term, in shape (draw, term, time).
Added = Callable[[Floats], Floats]
States = NDArray[np.complexfloating]


def predicted_draws(
    setup: Setup, added: Added, probe: str, observable: Mapping[str, float], times: Floats
) -> tuple[Floats, Floats]:
    """Expectations in shape (draw, time), and an estimate of their error at each time. A large
    system is cut down to the nearest qubits, and two fewer give that error."""
    channels, total, error = experiment_channels(setup), 0.0 * times[None], 0.0 * times
    graph = qubit_graph(setup.qubits, (channel.pauli for channel in channels))
    groups: dict[tuple[int, ...], dict[str, float]] = {}
    for term, weight in observable.items():
        if len(support(term)) > _MOST_QUBITS - 2:
            raise InputError(f"observable: {term!r} acts on more than {_MOST_QUBITS - 2} qubits")
        near = [qubit for layer in nx.bfs_layers(graph, sorted(support(term))) for qubit in layer]
        key = tuple(sorted(near) if len(near) <= _MOST_QUBITS else near[: _MOST_QUBITS + 1])
        groups.setdefault(key, {})[term] = weight
    for qubits, part in groups.items():
        found = _on_qubits(setup, added, probe, part, times, qubits[:_MOST_QUBITS])
        total = total + found
        if len(qubits) > _MOST_QUBITS:
            rough = _on_qubits(setup, added, probe, part, times, qubits[: _MOST_QUBITS - 2])
            error = error + np.abs((found - rough).mean(axis=0))
    return total, error


def _on_qubits(
    setup: Setup,
    added: Added,
    probe: str,
    observable: Mapping[str, float],
    times: Floats,
    qubits: Sequence[int],
) -> Floats:
    """A time between two Trotter steps gets that share of each of the later step's angles."""
    closed, place = replace(setup, mode="projective"), {q: i for i, q in enumerate(qubits)}
    channels, stepwise = experiment_channels(closed), setup.evolution != "continuous"
    known, rows = (
        known_rates(closed, channels),
        [closed.terms.index(t) for t in closed.unknown_terms],
    )

    def typical(at: Floats) -> Floats:
        table = known(at)
        table[rows] += added(at)[0]
        return table

    grid = (
        np.append(0, closed.record_times)
        if stepwise
        else np.union1d(times, [0, 1e-9 * times.max() or 1e-9])
    )
    schedule = make_schedule(closed, channels, grid, typical)
    moments, moment = np.unique(schedule.time, return_inverse=True)
    fixed, changes = schedule_amounts(schedule, known), added(moments)
    row_of = {number: row for row, number in enumerate(rows)}
    actions = {
        number: pauli_action(channel.pauli, place)
        for number, channel in enumerate(channels)
        if channel.kind in ("term", "gate") and support(channel.pauli) <= place.keys()
    }

    def advanced(states: States, interval: int, share: float) -> States:
        for op in range(schedule.reads[interval], schedule.reads[interval + 1]):
            if (number := int(schedule.channel[op])) in actions:
                angle = np.full(1, fixed[op])
                if number in row_of:
                    angle = angle + schedule.weight[op] * changes[:, row_of[number], moment[op]]
                source, phase = actions[number]
                turned = -1j * phase[:, None] * states[source]
                states = np.cos(share * angle) * states + np.sin(share * angle) * turned
        return states

    own = spell_probe(eigenstates(probe)[qubit] for qubit in qubits)
    states = amplitudes([own]).T.copy().view(complex).T * np.ones(len(changes))
    found, done = np.zeros((len(changes), len(times))), 0
    for index in np.argsort(times):
        position = np.interp(times[index], grid, np.arange(len(grid)))
        while done + 1 <= position + 1e-9:
            states, done = advanced(states, done, 1.0), done + 1
        now = advanced(states, done, position - done) if position - done > 1e-9 else states
        for term, weight in observable.items():
            source, phase = pauli_action(term, place)
            found[:, index] += (
                weight * np.sum(now.conj() * phase[:, None] * now[source], axis=0).real
            )
    return found
