"""A schedule as what happens in one shot of a chain: rotations, quantum jumps and reads."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise, product
from math import expm1, pi
from typing import NamedTuple

import numpy as np

from qhl.dynamics.schedule import Schedule
from qhl.errors import InputError
from qhl.model.arrays import Floats
from qhl.model.measurement import step_strengths
from qhl.model.noise import DECAYS, TURNS, Channel
from qhl.model.setup import Setup
from qhl.model.terms import factors, spell_term, support

TURN, FLIP, RELAX, READ, MISREAD = range(5)

_ROTATIONS = ("term", "gate", "basis", *TURNS)
# The reads do the monitors' work, and a tap does nothing to the state.
_PASSIVE = ("monitor", "tap")
# The rotation that takes each axis to Z.
_BASIS_TURNS = {"X": ("Y", -pi / 4), "Y": ("X", pi / 4)}


class Operation(NamedTuple):
    """With P the Pauli string, and `bit` the place of an outcome x = ±1 in the shot:

    TURN applies exp(−i·size·P), or exp(−i·x·size·P) if it has a bit.
    FLIP applies P with chance `size`.
    RELAX takes |1⟩ to |0⟩ with chance `size`.
    READ draws x and applies √((1 + x·size·P)/2).
    MISREAD replaces x by an outcome with mean size·x + offset.
    """

    kind: int
    pauli: str
    size: float
    bit: int = -1
    offset: float = 0.0


def is_chain(channels: Sequence[Channel]) -> bool:
    """Whether there are several qubits, and every channel is one that a shot can follow and acts
    within a pair q, q + 1."""
    spans = [support(c.pauli) | ({c.source} if c.source is not None else set()) for c in channels]
    return (
        all(channel.kind in (*_ROTATIONS, *DECAYS, *_PASSIVE) for channel in channels)
        and all(max(span) - min(span) <= 1 for span in spans)
        and any(max(span) > 0 for span in spans)
    )


def circuit_operations(
    experiment: Setup,
    channels: Sequence[Channel],
    schedule: Schedule,
    amounts: Floats,
    readouts: Mapping[str, Floats],
    basis: str = "Z",
) -> Iterator[list[Operation]]:
    """The operations of a probe's circuit, or in projective mode of one circuit for each step.
    Direct reads are along `basis`."""
    strengths, steps = step_strengths(experiment), experiment.step_at(schedule.time)
    so_far: list[Operation] = []
    for step, (start, stop) in enumerate(pairwise([0, *schedule.reads[1:]])):
        for index in np.flatnonzero(amounts[start:stop]) + start:
            channel = channels[schedule.channel[index]]
            so_far += _unravelled(channel, float(amounts[index]), steps[index], strengths)
        reads = _reads(step, strengths[step], readouts, basis)
        if experiment.mode == "projective":
            yield [*so_far, *reads]
        else:
            so_far += reads
    if experiment.mode != "projective":
        yield so_far


def _unravelled(
    channel: Channel, amount: float, step: int, strengths: Floats
) -> Iterator[Operation]:
    if channel.kind in DECAYS:
        yield from _jumps(channel, amount)
    elif channel.kind in _ROTATIONS and channel.source is None:
        yield Operation(TURN, channel.pauli, amount)
    elif channel.kind in _ROTATIONS and channel.source is not None:
        # The schedule holds a steered turn's average, which is smaller by the read's strength.
        bit = step * strengths.shape[1] + channel.source
        yield Operation(TURN, channel.pauli, amount / strengths.flat[bit], bit)


def _jumps(channel: Channel, amount: float) -> Iterator[Operation]:
    """Jumps that average to the decay.

    A flip P with chance (1 − e^−g)/2 shrinks by e^−g the strings that anticommute with P. On a pair
    each string anticommutes with 8 of the 15 flips.
    """
    if amount < 0:
        raise InputError(f"noise: {channel.kind} of qubit {channel.qubit} must not be negative")
    decay, qubits = DECAYS[channel.kind], [qubit for qubit, _ in factors(channel.pauli)]
    if len(qubits) == 2:
        rates = dict.fromkeys(map("".join, product("IXYZ", repeat=2)), decay.transverse / 8)
        del rates["II"]
    else:
        # Relaxation and flips do not commute, so a decay must be one or the other.
        assert decay.rest in (0, 1)
        mixing = decay.longitudinal * (1 - decay.rest) / 2
        rates = {"X": mixing, "Y": mixing, "Z": decay.transverse - decay.longitudinal / 2}
    if decay.rest:
        yield Operation(RELAX, channel.pauli, -expm1(-decay.longitudinal * amount))
    for axes, rate in rates.items():
        if rate:
            pauli = spell_term(pair for pair in zip(qubits, axes, strict=True) if pair[1] != "I")
            yield Operation(FLIP, pauli, -expm1(-rate * amount) / 2)


def _reads(
    step: int, strengths: Floats, readouts: Mapping[str, Floats], basis: str
) -> Iterator[Operation]:
    for qubit in np.flatnonzero(strengths).tolist():
        bit, direct = step * len(strengths) + qubit, strengths[qubit] == 1
        if direct and basis in _BASIS_TURNS:
            axis, angle = _BASIS_TURNS[basis]
            yield Operation(TURN, f"{axis}{qubit}", angle)
        yield Operation(READ, f"Z{qubit}", strengths[qubit], bit)
        reader = "direct" if direct else "weak"
        loss, offset = readouts[f"{reader}_loss"][qubit], readouts[f"{reader}_offset"][qubit]
        if loss or offset:
            yield Operation(MISREAD, f"Z{qubit}", 1 - loss, bit, offset)
