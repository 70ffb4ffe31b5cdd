"""The one-parameter maps exp(amount·G) from which every evolution is composed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qhl.model.arrays import Floats, Integers
from qhl.model.experiment import Experiment
from qhl.model.noise import RATE_NAMES


class Channel(NamedTuple):
    """`kind` is "term", "monitor", a rate of Noise, or "tap". `pauli` is the term, or Z of a qubit.

    A tap does nothing to the state. Its derivative is ½{Z, ρ}, which gives two-time correlations.
    """

    kind: str
    pauli: str

    @property
    def qubit(self) -> int:
        return int(self.pauli[1:])


# G on a pair of rows, in reading order, and then on a single row.
_GENERATORS = {
    "term": (0, -2, 2, 0, 0),
    "monitor": (0, 0, 0, 0, -1),
    "dephasing": (0, 0, 0, 0, -1),
    "depolarizing": (0, 0, 0, 0, -1),
    "relaxation": (0, 0, 1, -1, -0.5),
    "tap": (0, 1, 1, 0, 0),
}


def experiment_channels(
    experiment: Experiment, *, noisy: bool = False, taps: bool = False
) -> tuple[Channel, ...]:
    """The experiment's terms in Trotter order, then its monitors, then noise and taps."""
    channels = [Channel("term", term) for term in experiment.terms]
    channels += [Channel("monitor", f"Z{qubit}") for qubit in range(experiment.qubits)]
    for kind in (*RATE_NAMES * noisy, *("tap",) * taps):
        channels += [Channel(kind, f"Z{qubit}") for qubit in range(experiment.qubits)]
    return tuple(channels)


def generators(channels: Sequence[Channel]) -> Floats:
    """G of each channel, in shape (channel, 5)."""
    return np.array([_GENERATORS[channel.kind] for channel in channels], dtype=float)


def exponentials(channels: Sequence[Channel], which: Integers, amounts: Floats) -> Floats:
    """exp(amount·G) of the channels numbered in `which`, in shape (operation, 5)."""
    is_kind = {kind: np.array([c.kind == kind for c in channels])[which] for kind in _GENERATORS}
    rates = generators(channels)[which]
    rates[is_kind["tap"]] = 0
    maps = np.zeros((len(which), 5))
    # An inverse that would overflow is never used: a stored state replaces it.
    maps[:, [0, 3, 4]] = np.exp(np.minimum(rates[:, [0, 3, 4]] * amounts[:, None], 50))
    maps[is_kind["relaxation"], 2] = 1 - maps[is_kind["relaxation"], 3]
    angles = 2 * amounts[is_kind["term"]]
    cos, sin = np.cos(angles), np.sin(angles)
    maps[is_kind["term"], :4] = np.column_stack([cos, -sin, sin, cos])
    return maps
