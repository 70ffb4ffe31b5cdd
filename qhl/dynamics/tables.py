"""Which rows of the state each channel touches.

A Pauli string is a key: its X bits, with its Z bits above them. Y has both.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from qhl.dynamics.channels import Channel
from qhl.model.arrays import Flags, Floats, Integers
from qhl.model.noise import DECAYS, FAILED_BRIDGE, ROTATIONS, TURNS, Decay
from qhl.model.probes import bloch_vectors
from qhl.model.terms import factors, support

KEY_QUBITS = 31
_X_BITS = (1 << KEY_QUBITS) - 1


class Tables(NamedTuple):
    """Channel c acts on the pairs (first[i], second[i]) for i from bounds[c, 0] to bounds[c, 1],
    and on the single rows first[i] from there to bounds[c, 2]."""

    bounds: Integers
    first: Integers
    second: Integers


def pauli_key(pauli: str) -> int:
    return sum(
        ((axis != "Z") << qubit) | ((axis != "X") << (qubit + KEY_QUBITS))
        for qubit, axis in factors(pauli)
    )


def reachable_strings(
    channels: Sequence[Channel], seeds: Iterable[int], limit: int, supports: Integers | None = None
) -> Integers:
    """The sorted keys of all strings that the seeds' expectations depend on, which a symmetry can
    make far fewer than 4ⁿ. The search stops once it has more than `limit`.

    Given sorted bit masks of `supports`, it keeps only strings that act on one of those.
    """
    found = fresh = _distinct(np.append(0, np.fromiter(seeds, int)))
    while len(fresh) and len(found) <= limit:
        reached = [fresh[:0]]
        for channel in channels:
            key = pauli_key(channel.pauli)
            if channel.kind in ("term", "gate", *TURNS):
                turned = _turned(channel)
                reached.append(fresh[_anticommute(fresh, turned)] ^ turned)
            elif channel.kind in DECAYS and not _is_uniform(DECAYS[channel.kind]):
                reached.append(fresh[~_anticommute(fresh, key)] & ~key)
        fresh = np.concatenate(reached)
        fresh = _distinct(fresh if supports is None else fresh[_among(_support(fresh), supports)])
        fresh = fresh[~_among(fresh, found)]
        found = np.sort(np.concatenate([found, fresh]), kind="stable")
    return found


def tapped_strings(channels: Sequence[Channel], keys: Integers) -> Integers:
    """The strings that the taps mix into `keys`."""
    taps = [pauli_key(channel.pauli) for channel in channels if channel.kind == "tap"]
    return _distinct(np.concatenate([keys, *(keys[~_anticommute(keys, z)] ^ z for z in taps)]))


def pauli_tables(channels: Sequence[Channel], keys: Integers) -> Tables:
    """Tables for a state whose rows are the expectations of the sorted `keys`."""
    entries = []
    for channel in channels:
        key = pauli_key(channel.pauli)
        flips = _anticommute(keys, key)
        none, decay = np.zeros(0, dtype=int), DECAYS.get(channel.kind)
        if channel.kind in (*ROTATIONS, FAILED_BRIDGE, *TURNS):
            entries.append(_rotation(channel, keys))
        elif decay and _is_uniform(decay):
            qubits = sum(1 << qubit for qubit in support(channel.pauli))
            damped = _support(keys) & qubits != 0 if decay.longitudinal else flips
            entries.append((none, none, np.flatnonzero(damped)))
        else:  # the rows with I on the qubit lead those with Z; X and Y stand alone
            leaders = np.flatnonzero(~flips & (keys & key == 0))
            singles = none if channel.kind == "tap" else np.flatnonzero(flips)
            entries.append((*_with_partners(keys, leaders, key), singles))
    return _joined(entries)


def _rotation(channel: Channel, keys: Integers) -> tuple[Integers, Integers, Integers]:
    key, none = _turned(channel), np.zeros(0, dtype=int)
    # d⟨P⟩/dθ = 2i⟨WP⟩, so P leads the pair where WP = i·(P's partner).
    phase = np.where(_anticommute(keys, key), _product_phase(key, keys), 0)
    leads = phase == 1
    if channel.source is not None:
        source = pauli_key(f"Z{channel.source}")
        coherent = _anticommute(keys, source)
        if channel.kind != FAILED_BRIDGE:
            leads &= ~coherent  # an outcome's mean is Z only on the source's populations
        elif _anticommute(np.array(key), source):
            return none, none, np.flatnonzero(coherent)  # see `schedule._with_its_noise`
        else:  # the failure also applies Z to the source, which turns its coherences over
            leads = phase == np.where(coherent, 3, 1)
    return *_with_partners(keys, np.flatnonzero(leads), key), none


def _turned(channel: Channel) -> int:
    """On average, a turn with the sign of an outcome is one with Z of that outcome's qubit."""
    steered = channel.kind in TURNS and channel.source is not None
    return pauli_key(channel.pauli) ^ (pauli_key(f"Z{channel.source}") if steered else 0)


def amplitude_tables(channels: Sequence[Channel], qubits: int) -> Tables:
    """Tables for a state vector, with rows Re ψ₀, Im ψ₀, Re ψ₁, …, on which −iW is real."""
    rows = np.arange(2 << qubits)
    index, imaginary = rows >> 1, rows & 1
    entries = []
    for channel in channels:
        key = pauli_key(channel.pauli)
        x, z = key & _X_BITS, key >> KEY_QUBITS
        if channel.kind in ROTATIONS:
            phase = ((x & z).bit_count() + 2 * _ones(index & z) + 3 + imaginary) % 4
            leads, partner = phase < 2, 2 * (index ^ x) + (phase & 1)
        else:
            leads, partner = index & z == 0, rows + 2 * z
        entries.append((rows[leads], partner[leads], rows[:0]))
    return _joined(entries)


def stacked_tables(tables: Sequence[Tables], starts: Integers) -> Tables:
    """For separate states one below another, which begin at the rows `starts`."""
    entries = np.cumsum([0, *(len(table.first) for table in tables)])
    shifted = [
        (table.bounds + entry, table.first + start, table.second + start)
        for table, entry, start in zip(tables, entries, starts, strict=False)
    ]
    return Tables(*(np.concatenate(part).astype(np.uint32) for part in zip(*shifted, strict=True)))


def pauli_expectations(keys: Integers, probes: Sequence[str]) -> sparse.csc_array:
    """The probes as states of shape (row, probe). Only strings along a probe's axes are not 0."""
    acted = _support(keys)
    both, rows, signs = acted | (acted << KEY_QUBITS), [], []
    for probe in probes:
        states = probe.split()
        axes = pauli_key(" ".join(state[:-1] for state in states))
        negative = sum(1 << qubit for qubit, state in enumerate(states) if state[-1] == "-")
        rows.append(np.flatnonzero(keys == axes & both))
        signs.append(1.0 - 2 * (_ones(acted[rows[-1]] & negative) & 1))
    entries = np.concatenate(signs), np.concatenate(rows), np.cumsum([0, *map(len, rows)])
    return sparse.csc_array(entries, shape=(len(keys), len(probes)))


def amplitudes(probes: Sequence[str]) -> Floats:
    """The probes as state vectors of shape (row, probe), in the rows of `amplitude_tables`."""
    vectors = np.ones((len(probes), 1), dtype=complex)
    for x, y, z in bloch_vectors(probes).transpose(1, 2, 0):
        phase = np.where(z == 0, x + 1j * y, 1)
        up, down = np.sqrt((1 + z) / 2), phase * np.sqrt((1 - z) / 2)
        vectors = np.hstack([vectors * up[:, None], vectors * down[:, None]])
    return np.ascontiguousarray(vectors.view(float).T)


def _is_uniform(decay: Decay) -> bool:
    """Whether one factor serves all the rows that it damps, so that none needs a partner."""
    return not decay.rest and decay.longitudinal in (0, decay.transverse)


def _distinct(keys: Integers) -> Integers:
    # Several times faster on integers than np.unique, which hashes.
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) != 0]


def _support(keys: Integers) -> Integers:
    return (keys | (keys >> KEY_QUBITS)) & _X_BITS


def _among(values: Integers, ordered: Integers) -> Flags:
    return ordered[np.searchsorted(ordered, values) % len(ordered)] == values


def _ones(bits: Integers | int) -> Integers:
    return np.bitwise_count(bits).astype(np.int64)


def _anticommute(keys: Integers, key: int) -> Flags:
    swapped = (key >> KEY_QUBITS) | ((key & _X_BITS) << KEY_QUBITS)
    return np.bitwise_count(keys & swapped) & 1 == 1


def _product_phase(key: int, keys: Integers) -> Integers:
    """k in W·P = iᵏ·R, from the form i^(x·z) XˣZᶻ of each string."""
    product = keys ^ key
    ys = [_ones(string & (string >> KEY_QUBITS)) for string in (key, keys, product)]
    return (ys[0] + ys[1] - ys[2] + 2 * _ones(keys & (key >> KEY_QUBITS))) % 4


def _with_partners(keys: Integers, leaders: Integers, key: int) -> tuple[Integers, Integers]:
    """A string whose partner was truncated away stays as it is."""
    wanted = keys[leaders] ^ key
    partners = np.searchsorted(keys, wanted) % len(keys)
    present = keys[partners] == wanted
    return leaders[present], partners[present]


def _joined(entries: Sequence[tuple[Integers, Integers, Integers]]) -> Tables:
    sizes = np.array([(0, len(first), len(singles)) for first, _, singles in entries])
    first = np.concatenate([part for lead, _, singles in entries for part in (lead, singles)])
    second = np.concatenate([part for _, follow, singles in entries for part in (follow, singles)])
    # Unsigned indices spare the kernels a test for negative ones.
    return Tables(
        np.cumsum(sizes).reshape(-1, 3).astype(np.uint32),
        first.astype(np.uint32),
        second.astype(np.uint32),
    )


def pauli_action(
    term: str, place: Mapping[int, int]
) -> tuple[Integers, NDArray[np.complexfloating]]:
    """(Pψ)[k] = phase[k]·ψ[source[k]]."""
    index = np.arange(2 ** len(place))
    source, phase = index.copy(), np.ones(len(index), dtype=complex)
    for qubit, axis in factors(term):
        sign = 1 - 2 * (index >> place[qubit] & 1)
        source ^= (axis != "Z") << place[qubit]
        phase *= {"X": 1, "Y": -1j * sign, "Z": sign}[axis]
    return source, phase
