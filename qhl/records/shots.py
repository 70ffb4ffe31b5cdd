"""Single shots, eight outcomes to a byte."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qhl.errors import InputError, check_integer, counted, located, shown
from qhl.machine import require_memory
from qhl.model.probes import eigenstates, parse_probe, spell_probe


@dataclass(frozen=True, eq=False, repr=False)
class Shots:
    """Every outcome of every shot. Make one with `from_bits` or `from_counts`.

    Attributes:
        probes: The prepared states. A probe may be listed more than once.
        packed: For each probe, bytes of shape (shot, byte). Counting from the least significant
            bit, bit (k − 1)·n + q is step k's outcome for qubit q, and 0 stands for x = +1.

    Example:
        >>> qhl.Shots.from_bits([[[[0], [1]]]], ["X0+"]).bits(0).shape  # shot, step, qubit
        (1, 2, 1)
    """

    probes: tuple[str, ...]
    steps: int
    qubits: int
    packed: tuple[NDArray[np.uint8], ...]

    @classmethod
    def from_bits(cls, bits: ArrayLike, probes: Iterable[str]) -> "Shots":
        """From zeros and ones of shape (probe, shot, step, qubit)."""
        array = np.asarray(bits)
        if array.ndim != 4 or 0 in array.shape:
            raise InputError(
                f"bits: must have the shape (probe, shot, step, qubit), but has {array.shape}"
            )
        if array.dtype.kind not in "biuf":
            raise InputError(f"bits: must be numbers, not of type {array.dtype}")
        _, count, steps, qubits = array.shape
        names = probe_names(probes, len(array), qubits)
        for index, block in enumerate(array):
            wrong = (block != 0) & (block != 1)
            if wrong.any():
                place = (index, *map(int, np.unravel_index(wrong.argmax(), wrong.shape)))
                raise InputError(f"bits{list(place)}: must be 0 or 1, but is {array[place]}")
        return cls(names, steps, qubits, tuple(pack(block.reshape(count, -1)) for block in array))

    @classmethod
    def from_counts(cls, counts: Sequence[Mapping[str, int]], probes: Iterable[str]) -> "Shots":
        """From one Qiskit counts dictionary per probe, keyed by the `rec` register's bits."""
        if isinstance(counts, Mapping):
            counts = [counts]
        names = probe_names(probes, len(counts), None)
        qubits = len(names[0].split())
        if any(len(name.split()) != qubits for name in names):
            raise InputError("probes: they differ in their number of qubits")
        width = len(str(next(iter(counts[0]), "")).replace(" ", ""))
        if width % qubits:
            raise InputError(f"counts: keys of {width} bits are no whole steps of {qubits} qubits")
        packed = []
        for index, table in enumerate(counts):
            with located(f"counts[{index}]"):
                packed.append(expand_counts(table, width))
        return cls(names, width // qubits, qubits, tuple(packed))

    @property
    def total(self) -> int:
        """The shots of all probes together."""
        return sum(len(block) for block in self.packed)

    def bits(self, probe: int, shots: slice = slice(None)) -> NDArray[np.uint8]:
        """One probe's outcomes in shape (shot, step, qubit)."""
        return unpack(self.packed[probe][shots], self.steps, self.qubits)

    def __repr__(self) -> str:
        return (
            f"Shots({self.total:,} shots of {counted(len(self.probes), 'probe')}, "
            f"{counted(self.steps, 'step')}, {counted(self.qubits, 'qubit')})"
        )


def pack(bits: NDArray[Any]) -> NDArray[np.uint8]:
    """Bytes as `Shots` holds them, from bits of shape (shot, bit)."""
    return np.packbits(bits.astype(np.uint8, copy=False), axis=1, bitorder="little")


def unpack(packed: NDArray[np.uint8], steps: int, qubits: int) -> NDArray[np.uint8]:
    """Bits of shape (…, step, qubit), from bytes along the last axis."""
    bits = np.unpackbits(packed, axis=-1, count=steps * qubits, bitorder="little")
    return bits.reshape(*packed.shape[:-1], steps, qubits)


def split_by_qubits(shots: Shots, groups: Sequence[Sequence[int]]) -> list[Shots]:
    """Each group's own outcomes, with its qubits numbered from 0."""
    parts: list[list[NDArray[np.uint8]]] = [[] for _ in groups]
    for probe in range(len(shots.probes)):
        bits = shots.bits(probe)
        for part, qubits in zip(parts, groups, strict=True):
            part.append(pack(bits[:, :, list(qubits)].reshape(len(bits), -1)))
    states = [eigenstates(probe) for probe in shots.probes]
    return [
        Shots(
            tuple(spell_probe(s[q] for q in own) for s in states), shots.steps, len(own), (*part,)
        )
        for part, own in zip(parts, groups, strict=True)
    ]


def join_qubits(
    parts: Sequence[Shots], groups: Sequence[Sequence[int]], probes: Sequence[str]
) -> Shots:
    """The inverse of `split_by_qubits`, for groups that hold every qubit once."""
    order, packed = np.argsort(np.concatenate(groups)), []
    for probe in range(len(probes)):
        bits = np.concatenate([part.bits(probe) for part in parts], axis=2)[:, :, order]
        packed.append(pack(bits.reshape(len(bits), -1)))
    return Shots(tuple(probes), parts[0].steps, len(order), tuple(packed))


def join_shots(parts: Sequence[Shots]) -> Shots:
    """The shots of several batches of one experiment, in order."""
    first = parts[0]
    blocks = zip(*(part.packed for part in parts), strict=True)
    return Shots(first.probes, first.steps, first.qubits, tuple(map(np.concatenate, blocks)))


def probe_names(probes: Iterable[str], count: int, qubits: int | None) -> tuple[str, ...]:
    with located("probes"):
        listed = [probes] if isinstance(probes, str) else probes
        names = tuple(parse_probe(probe, qubits) for probe in listed)
        if len(names) != count or not names:
            raise InputError(f"{len(names)} are listed, but there is data for {count}")
    return names


def expand_counts(table: Mapping[str, int], width: int) -> NDArray[np.uint8]:
    """Packed shots from Qiskit's counts, whose keys are bit strings or hexadecimal."""
    keys = [str(key).replace(" ", "") for key in table]
    keys = [f"{int(k, 16):0{width}b}" if re.fullmatch(r"0x[0-9a-fA-F]+", k) else k for k in keys]
    for key in keys:
        if len(key) != width or not key or set(key) - {"0", "1"}:
            raise InputError(f"the key {shown(key)} is not a string of {width} zeros and ones")
    repeats = [check_integer(count, shown(key), minimum=0) for key, count in table.items()]
    if sum(repeats) == 0:
        raise InputError("holds no shots")
    require_memory(sum(repeats) * (width / 8 + 1), "these counts", "average them first")
    characters = np.frombuffer("".join(keys).encode(), np.uint8).reshape(len(keys), width)
    shots = np.repeat(pack(characters[:, ::-1] == ord("1")), repeats, axis=0)
    # Counts are sorted by outcome, and a fit starts from a share of the shots.
    return np.random.default_rng(0).permutation(shots)
