"""The independent parts of an experiment, and a set of its qubits as an experiment of its own."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, TypeVar

import networkx as nx

from qhl.model.coefficients import parameter_names, swept_names
from qhl.model.experiment import Experiment
from qhl.model.graphs import qubit_graph
from qhl.model.noise import Channel, Noise
from qhl.model.probes import eigenstates, spell_probe
from qhl.model.setup import Setup
from qhl.model.terms import factors, spell_term, support

AnySetup = TypeVar("AnySetup", bound=Setup)
Qubits = tuple[int, ...]
# From the qubits' numbers to their new ones.
Numbers = Mapping[int, int]

_NAMED_QUBITS = re.compile(r"(?<=\b[XYZ])\d+\b|(?<=\b[Qq]ubit )\d+|(?<=\b[Qq]ubits )\d+ and \d+")


def coupling_graph(setup: Setup) -> nx.Graph:
    """Qubits, joined where a term or a gate of the user's step acts on both."""
    steps = dict.fromkeys(setup.rotations) if setup.step is not None else ()
    return qubit_graph(setup.qubits, [*setup.terms, *(r.term for step in steps for r in step)])


def connected_parts(setup: Setup, links: Iterable[Iterable[int]] = ()) -> list[Qubits]:
    """Sets of qubits that nothing couples, that share no unknown, and that no link joins."""
    graph = coupling_graph(setup)
    shared = [
        [
            q
            for term, value in setup.hamiltonian.items()
            if name in parameter_names(value)
            for q in support(term)
        ]
        for name in setup.parameters
    ]
    for group in (*shared, *links, range(setup.qubits * setup.learn_time_offset)):
        graph.add_edges_from(pairwise(group))
    return sorted(tuple(sorted(part)) for part in nx.connected_components(graph))


def numbers_within(qubits: Sequence[int]) -> dict[int, int]:
    return {qubit: number for number, qubit in enumerate(qubits)}


def renumbered(term: str, numbers: Numbers) -> str | None:
    """None if it acts on a qubit that has no new number."""
    if not all(qubit in numbers for qubit in support(term)):
        return None
    return spell_term((numbers[qubit], axis) for qubit, axis in factors(term))


def renumbered_channel(channel: Channel, numbers: Numbers) -> Channel | None:
    pauli = renumbered(channel.pauli, numbers)
    if pauli is None or not (channel.source is None or channel.source in numbers):
        return None
    return Channel(channel.kind, pauli, None if channel.source is None else numbers[channel.source])


def renumbered_text(text: str, qubits: Sequence[int]) -> str:
    """A sentence about a part, in the numbers of the whole."""

    def number(match: re.Match[str]) -> str:
        return str(qubits[own] if (own := int(match[0])) < len(qubits) else own)

    return _NAMED_QUBITS.sub(lambda names: re.sub(r"\d+", number, names[0]), text)


def probes_within(probes: Iterable[str], qubits: Sequence[int]) -> tuple[str, ...]:
    return tuple(spell_probe(states[q] for q in qubits) for states in map(eigenstates, probes))


def restricted(setup: AnySetup, qubits: Qubits) -> AnySetup:
    """These qubits alone, numbered from 0. An Experiment's probes must be listed."""
    if len(qubits) == setup.qubits:
        return setup
    numbers = numbers_within(qubits)

    def within(terms: Mapping[str, Any]) -> dict[str, Any]:
        named = {t: t if t in setup.parameters else renumbered(t, numbers) for t in terms}
        return {name: terms[term] for term, name in named.items() if name is not None}

    hamiltonian = within(setup.hamiltonian)
    names = {name for value in hamiltonian.values() for name in parameter_names(value)}
    swept = {name for value in hamiltonian.values() for name in swept_names(value)}
    rates = (rate.split() for rate in setup.learn_rates)
    changes: dict[str, Any] = {
        "qubits": len(qubits),
        "hamiltonian": hamiltonian,
        "parameters": {name: p for name, p in setup.parameters.items() if name in names},
        "learn": tuple(within(dict.fromkeys(setup.varying_terms))),
        "constant": tuple(within(dict.fromkeys(setup.constant_terms))),
        "learn_noise": setup.learns_noise,
        "learn_rates": tuple(
            " ".join([name, *(str(numbers[int(q)]) for q in own)])
            for name, *own in rates
            if all(int(q) in numbers for q in own)
        ),
        "gamma": tuple(setup.monitoring[list(qubits)].tolist()),
        "learn_errors": setup.errors and "listed",
        "learn_functions": False,
        "settings": {name: value for name, value in setup.settings.items() if name in swept},
    }
    if setup.step is not None:
        from qhl.gates.own_step import OwnStep, text_within

        own = OwnStep(setup.step, setup.qubits, setup.step_count, setup.dt)
        changes["step"] = text_within(own, qubits)
        if not (setup.errors or hamiltonian):  # or the step would become the model
            changes["hamiltonian"] = {"Z0": 0.0}
    if isinstance(setup, Experiment):
        assert isinstance(setup.probes, tuple)
        planted = within(setup.planted).items()
        changes |= {
            "planted": {k: v for k, v in planted if k in names or k not in setup.parameters},
            "probes": probes_within(setup.probes, qubits),
            "intent": None,
        }
    return replace(setup, **changes)


def noise_within(noise: Noise, qubits: Qubits) -> Noise:
    """What reaches in from outside is left to the part's own dephasing."""
    numbers = numbers_within(qubits)

    def within(table: Mapping[Channel, Any]) -> dict[Channel, Any]:
        return {new: table[old] for old in table if (new := renumbered_channel(old, numbers))}

    imprints = {
        cause: {new: imprint[term] for term in imprint if (new := renumbered(term, numbers))}
        for cause, imprint in within(noise.imprints).items()
    }
    levels, widths, measured = map(within, (noise.levels, noise.widths, noise.measured))
    return Noise(levels, widths, imprints, measured, noise.clock)
