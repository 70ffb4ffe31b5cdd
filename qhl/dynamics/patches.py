"""The patches in which a large system is followed.

A qubit's record depends mostly on the qubits near it, and on short Pauli strings. So each observed
qubit gets a patch: the qubits within reach, and the strings that fit into a small connected region.
Cost then grows linearly with the qubits. An exact calculation is one patch with no limit.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import networkx as nx
import numpy as np
from scipy import sparse

from qhl.dynamics.channels import Channel
from qhl.dynamics.system import System, reduced_system
from qhl.dynamics.tables import KEY_QUBITS, pauli_expectations
from qhl.errors import InputError
from qhl.model.arrays import Integers
from qhl.model.graphs import qubit_graph
from qhl.model.probes import eigenstates, spell_probe
from qhl.model.terms import factors, spell_term, support

MAX_ROWS = 4**10


@dataclass(frozen=True, eq=False)
class Patch:
    """A problem of its own, with its qubits numbered from 0. It is cheap to send to a worker,
    which builds the tables itself.

    Attributes:
        source: For each of its channels, the number of that channel in the whole.
        observed: For each of its observables, likewise.
    """

    channels: tuple[Channel, ...]
    observables: tuple[str, ...]
    probes: tuple[str, ...]
    region: int | None
    source: Integers
    observed: Integers

    def system(self, limit: int = MAX_ROWS) -> System | None:
        return _system(self.channels, self.observables, self.region, limit)


def whole_patch(
    channels: tuple[Channel, ...], observables: tuple[str, ...], probes: tuple[str, ...]
) -> Patch:
    numbers = np.arange(len(channels)), np.arange(len(observables))
    return Patch(channels, observables, probes, None, *numbers)


def make_patches(
    channels: tuple[Channel, ...],
    observables: tuple[str, ...],
    probes: tuple[str, ...],
    region: int | None,
    homes: Sequence[int] | None = None,
) -> list[Patch]:
    """A patch around each observable's home qubit, by default its first. No region means exact."""
    if region is None:
        return [whole_patch(channels, observables, probes)]
    states = [eigenstates(probe) for probe in probes]
    graph = qubit_graph(len(states[0]), (c.pauli for c in channels if c.kind in ("term", "gate")))
    channels_on, observed_at = defaultdict(list), defaultdict(list)
    for number, channel in enumerate(channels):
        channels_on[min(support(channel.pauli))].append(number)
    for number, observable in enumerate(observables):
        observed_at[homes[number] if homes else min(support(observable))].append(number)
    patches = []
    for home, observed in observed_at.items():
        distance = nx.single_source_shortest_path_length(graph, home, region - 1)
        by_distance = sorted(distance, key=distance.__getitem__)
        # Whole shells only, so that the patch is not lopsided.
        reach = distance[by_distance[KEY_QUBITS]] if len(distance) > KEY_QUBITS else region
        place = {q: i for i, q in enumerate(sorted(q for q in distance if distance[q] < reach))}
        if len(place) == 1 < len(distance):
            raise InputError(f"qubit {home} is coupled to too many others for local patches")
        inside = sorted(
            (_moved(channels[number], place), number)
            for qubit in place
            for number in channels_on[qubit]
            if support(channels[number].pauli) <= place.keys()
            and channels[number].source in (None, *place)
            and (channels[number].kind != "tap" or qubit == home)
        )
        patches.append(
            Patch(
                tuple(channel for channel, _ in inside),
                tuple(_renumbered(observables[number], place) for number in observed),
                tuple(spell_probe(state[qubit] for qubit in place) for state in states),
                region,
                np.array([number for _, number in inside]),
                np.array(observed),
            )
        )
    return patches


def built(patch: Patch) -> tuple[System, sparse.csc_array]:
    """The patch's system and its probes' states."""
    system = patch.system()
    if system is None:
        raise InputError("qubits: the state of so many coupled qubits would not fit in memory")
    return system, _initial(system, patch.probes)


def forget_patches() -> None:
    """Free the cached tables."""
    _systems.clear()
    _initial.cache_clear()


# Patches with the same surroundings share their tables. A failure is kept as the limit it exceeded.
_systems: dict[tuple[object, ...], System | int] = {}


def _system(
    channels: tuple[Channel, ...], observables: tuple[str, ...], region: int | None, limit: int
) -> System | None:
    key = channels, observables, region
    known = _systems.get(key, 0)
    if isinstance(known, int) and known < limit:
        too_wide = max(max(support(channel.pauli)) for channel in channels) >= KEY_QUBITS
        known = (None if too_wide else reduced_system(*key, limit)) or limit
        if len(_systems) > 4000:  # a long-lived worker must not grow for ever
            _systems.clear()
        _systems[key] = known
    return known if isinstance(known, System) and len(known.keys) <= limit else None


@lru_cache(maxsize=4000)
def _initial(system: System, probes: tuple[str, ...]) -> sparse.csc_array:
    return pauli_expectations(system.keys, probes)


def _moved(channel: Channel, place: dict[int, int]) -> Channel:
    source = None if channel.source is None else place[channel.source]
    return Channel(channel.kind, _renumbered(channel.pauli, place), source)


def _renumbered(pauli: str, place: dict[int, int]) -> str:
    return spell_term((place[qubit], axis) for qubit, axis in factors(pauli))
