"""A few qubits around a center, cut out of a large system with the operations that act on them.

Monitoring keeps correlations short, so the center's outcomes can be predicted from these alone.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import networkx as nx
import numpy as np

from qhl.dynamics.schedule import Schedule
from qhl.model.arrays import Integers
from qhl.model.noise import Channel, on
from qhl.model.parts import Qubits, numbers_within, renumbered_channel
from qhl.model.setup import Setup
from qhl.model.terms import factors, support


class Window(NamedTuple):
    """Each qubit is among the `centers` of one window."""

    qubits: Qubits
    centers: Qubits


class Cutout(NamedTuple):
    """A window in its own numbers. `setup` says only how it is measured, and `operations` are the
    places of its schedule's in the whole one."""

    setup: Setup
    centers: Qubits
    channels: tuple[Channel, ...]
    schedule: Schedule
    operations: Integers


def make_windows(graph: nx.Graph, size: int) -> tuple[Window, ...]:
    """Each qubit with its nearest others: `size` in all, but never without a neighbor."""
    centers = defaultdict(list)
    for qubit in graph:
        nearest = (other for layer in nx.bfs_layers(graph, qubit) for other in layer)
        centers[tuple(sorted(islice(nearest, max(size, 1 + graph.degree[qubit]))))].append(qubit)
    return tuple(Window(qubits, tuple(own)) for qubits, own in centers.items())


def cut_distances(graph: nx.Graph, windows: Sequence[Window]) -> Iterator[int]:
    """For each center and each coupling that its window cuts, how far apart they are."""
    for qubits, centers in windows:
        for center in centers:
            apart = nx.single_source_shortest_path_length(graph.subgraph(qubits), center)
            yield from (apart[q] for q in qubits for other in graph[q] if other not in qubits)


def cut_channels(setup: Setup) -> list[Channel]:
    """One for each way in which a qubit may lose a coupling."""
    cuts = (
        Channel("cut", f"{axis}{qubit}", other)
        for term in (*setup.terms, *setup.gate_terms)
        for qubit, axis in factors(term)
        for other in support(term) - {qubit}
    )
    return list(dict.fromkeys(cuts))


def cut_out(
    setup: Setup,
    channels: Sequence[Channel],
    schedule: Schedule,
    windows: Sequence[Window],
    trials: frozenset[str] = frozenset(),
) -> Iterator[Cutout]:
    """The terms in `trials` are zero, and are kept only where they touch a center."""
    touching, order = defaultdict(list), np.argsort(schedule.channel, kind="stable")
    places = np.split(order, np.searchsorted(schedule.channel[order], range(1, len(channels))))
    for number, channel in enumerate(channels):
        for qubit in support(channel.pauli):
            touching[qubit].append(number)
    gamma = setup.monitoring
    for qubits, centers in windows:
        numbers, kept = numbers_within(qubits), dict[int, Channel]()
        for number in sorted({number for qubit in qubits for number in touching[qubit]}):
            channel = channels[number]
            idle = channel.kind == "term" and channel.pauli in trials
            if not (idle and support(channel.pauli).isdisjoint(centers)):
                kept |= {number: own} if (own := _inside(channel, numbers)) else {}
        operations = np.sort(np.concatenate([places[number] for number in kept]))
        own_schedule = Schedule(
            np.array(list(kept)).searchsorted(schedule.channel[operations]),
            schedule.time[operations],
            schedule.weight[operations],
            np.searchsorted(operations, schedule.reads),
        )
        measurement = replace(
            setup, qubits=len(qubits), gamma=tuple(gamma[list(qubits)]), hamiltonian={}, learn=(),
            constant=(), parameters={}, step=None,
        )  # fmt: skip
        own_centers = tuple(numbers[center] for center in centers)
        yield Cutout(measurement, own_centers, tuple(kept.values()), own_schedule, operations)


def _inside(channel: Channel, numbers: dict[int, int]) -> Channel | None:
    if channel.kind == "cut":
        is_cut = channel.source not in numbers
        return renumbered_channel(channel._replace(source=None), numbers) if is_cut else None
    held = [numbers[qubit] for qubit in support(channel.pauli) if qubit in numbers]
    if channel.kind == "pair_depolarizing" and len(held) == 1:
        return on("depolarizing", *held)
    return renumbered_channel(channel, numbers)
