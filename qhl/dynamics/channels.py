"""The one-parameter maps exp(amount·G) from which every evolution is composed."""

from collections.abc import Sequence

import numpy as np

from qhl.model.arrays import Floats
from qhl.model.noise import DECAYS, FAILED_BRIDGE, ROTATIONS, TURNS, Channel, Noise
from qhl.model.setup import Setup

# The rotation that takes each axis to Z.
BASIS_TURNS = {"X": ("Y", -np.pi / 4), "Y": ("X", np.pi / 4)}

# G on a pair of rows, in reading order, and then on a single row. A decay's pairs have I and Z on
# its qubit, and its single rows X or Y.
_GENERATORS: dict[str, tuple[float, ...]] = {
    **dict.fromkeys((*ROTATIONS, *TURNS), (0, -2, 2, 0, 0)),
    FAILED_BRIDGE: (0, -2, 2, 0, -2),
    "monitor": (0, 0, 0, 0, -1),
    "tap": (0, 1, 1, 0, 0),
    **{
        name: (0, 0, decay.longitudinal * decay.rest, -decay.longitudinal, -decay.transverse)
        for name, decay in DECAYS.items()
    },
}


def experiment_channels(
    experiment: Setup, noise: Noise | None = None, *, taps: bool = False
) -> tuple[Channel, ...]:
    """The experiment's terms in Trotter order, then its monitors, then all else."""
    channels = [Channel("term", term) for term in experiment.terms]
    channels += [Channel("monitor", f"Z{qubit}") for qubit in range(experiment.qubits)]
    channels += [Channel("gate", term) for term in experiment.gate_terms]
    turns = [BASIS_TURNS[basis][0] for basis in experiment.bases if basis in BASIS_TURNS]
    channels += [Channel("basis", f"{axis}{q}") for q in range(experiment.qubits) for axis in turns]
    channels += noise.acting if noise else []
    channels += [Channel("tap", f"Z{qubit}") for qubit in range(experiment.qubits * taps)]
    return tuple(channels)


def generators(channels: Sequence[Channel]) -> Floats:
    """G of each channel, in shape (channel, 5)."""
    return np.array([_GENERATORS[channel.kind] for channel in channels], dtype=float)
