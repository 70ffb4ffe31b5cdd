"""A system: the rows of the state, and the tables of the channels that act on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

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
from qhl.errors import InputError
from qhl.model.arrays import Integers
from qhl.model.terms import support

MAX_ROWS = 4**10


@dataclass(frozen=True, eq=False)
class System:
    channels: tuple[Channel, ...]
    keys: Integers
    tables: Tables

    def rows(self, paulis: Sequence[str]) -> Integers:
        return np.searchsorted(self.keys, [pauli_key(pauli) for pauli in paulis])


@lru_cache(maxsize=4)
def build_system(
    channels: tuple[Channel, ...], observables: tuple[str, ...] | None = None
) -> System:
    """The smallest exact system in which the observables can be read; without any, all 4ⁿ rows."""
    qubits = 1 + max(max(support(channel.pauli)) for channel in channels)
    keys = np.zeros(0, dtype=int)
    if observables is None:
        if 4**qubits <= MAX_ROWS:
            bits = np.arange(1 << qubits)
            keys = np.add.outer(bits << KEY_QUBITS, bits).ravel()
    elif qubits <= KEY_QUBITS:
        keys = reachable_strings(channels, map(pauli_key, observables), MAX_ROWS)
    if 0 < len(keys) <= MAX_ROWS and any(channel.kind == "tap" for channel in channels):
        keys = reachable_strings(channels, tapped_strings(channels, keys), MAX_ROWS)
    if not 0 < len(keys) <= MAX_ROWS:
        raise InputError(
            f"qubits: the exact state of {qubits} qubits would not fit in memory; "
            "qhl reconstructs up to 10 coupled qubits"
        )
    return System(channels, keys, pauli_tables(channels, keys))
