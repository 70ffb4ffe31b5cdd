"""A system: the rows of the state, and the tables of the channels that act on them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qhl.dynamics.channels import Channel
from qhl.dynamics.tables import (
    KEY_QUBITS,
    Tables,
    pauli_key,
    pauli_tables,
    reachable_strings,
    tapped_strings,
)
from qhl.model.arrays import Integers
from qhl.model.terms import support


@dataclass(frozen=True, eq=False)
class System:
    channels: tuple[Channel, ...]
    keys: Integers
    tables: Tables

    def rows(self, paulis: Sequence[str]) -> Integers:
        return np.searchsorted(self.keys, [pauli_key(pauli) for pauli in paulis])


def complete_system(channels: tuple[Channel, ...], qubits: int) -> System:
    """All 4ⁿ strings."""
    bits = np.arange(1 << qubits)
    keys = np.add.outer(bits << KEY_QUBITS, bits).ravel()
    return System(channels, keys, pauli_tables(channels, keys))


def reduced_system(
    channels: tuple[Channel, ...], observables: Sequence[str], region: int | None, limit: int
) -> System | None:
    """The smallest system in which the observables can be read, or None if it exceeds `limit` rows.

    With a `region`, it is truncated to strings that fit into that many connected qubits.
    """
    supports = None if region is None else _region_supports(channels, region)
    keys = reachable_strings(channels, map(pauli_key, observables), limit, supports)
    if len(keys) <= limit and any(channel.kind == "tap" for channel in channels):
        keys = reachable_strings(channels, tapped_strings(channels, keys), limit, supports)
    return System(channels, keys, pauli_tables(channels, keys)) if len(keys) <= limit else None


def _region_supports(channels: Sequence[Channel], size: int) -> Integers:
    """Bit masks of every subset of every connected set of up to `size` qubits."""
    near: dict[int, int] = defaultdict(int)
    for channel in channels:
        mask = sum(1 << qubit for qubit in support(channel.pauli))
        for qubit in support(channel.pauli):
            near[1 << qubit] |= mask
    regions = np.array(list(near))
    for _ in range(size - 1):
        grown = [regions[regions & around != 0] | bit for bit, around in near.items()]
        regions = np.unique(np.concatenate(grown))
    for bit in near:
        regions = np.union1d(regions, regions & ~bit)
    return regions
