"""The noise that the estimators can carry in their model. A new channel is one line in `Noise`."""

import math
from dataclasses import dataclass, fields
from typing import Annotated, Any, get_args

import numpy as np

from qhl.model.arrays import Floats


@dataclass(frozen=True)
class Decay:
    """A rate. Its generator at rate 1 is d⟨X⟩/dt = −transverse·⟨X⟩, the same for Y, and
    d⟨Z⟩/dt = longitudinal·(rest − ⟨Z⟩). It acts after a step's read if `idle`, and else before.

    Probabilities need a rate of at least 0. `width` is the prior's, in units of 1/duration.
    """

    transverse: float
    longitudinal: float = 0.0
    rest: float = 0.0
    idle: bool = True
    most: float = math.inf
    width: float = 1.0


@dataclass(frozen=True)
class Readout:
    """An outcome x = ±1 is read with mean (1 − loss)·x + offset, by an ancilla or `direct`.

    Probabilities need an offset no larger than the loss that it lies `within`. `most` holds for
    any data, and `width` is the prior's.
    """

    direct: bool
    within: str | None = None
    most: float = math.inf
    width: float = 0.2


# A negative gain would mirror the state, and so pass for a Hamiltonian of the other sign.
_MOST_LOSS = 0.99
_NONE: Any = None


@dataclass(frozen=True, eq=False)
class Noise:
    """One entry per qubit for each channel. Zero means none, and is the default.

    Rates are per unit of the experiment's time. Relaxation is 1/T1, dephasing comes on top of
    relaxation and monitoring, and depolarizing stands for gate error.
    """

    relaxation: Annotated[Floats, Decay(transverse=0.5, longitudinal=1, rest=1)] = _NONE
    dephasing: Annotated[Floats, Decay(transverse=1)] = _NONE
    depolarizing: Annotated[Floats, Decay(transverse=1, longitudinal=1, idle=False)] = _NONE
    weak_loss: Annotated[Floats, Readout(direct=False, most=_MOST_LOSS)] = _NONE
    weak_offset: Annotated[Floats, Readout(direct=False, within="weak_loss")] = _NONE
    direct_loss: Annotated[Floats, Readout(direct=True, most=_MOST_LOSS)] = _NONE
    direct_offset: Annotated[Floats, Readout(direct=True, within="direct_loss")] = _NONE

    def __post_init__(self) -> None:
        absent = [name for name, values in vars(self).items() if values is None]
        vars(self).update({name: np.zeros(len(self.relaxation)) for name in absent})


CHANNELS: dict[str, Decay | Readout] = {f.name: get_args(f.type)[1] for f in fields(Noise)}
DECAYS = {name: kind for name, kind in CHANNELS.items() if isinstance(kind, Decay)}


def no_noise(qubits: int) -> Noise:
    return Noise(np.zeros(qubits))


@dataclass(frozen=True, eq=False)
class NoisePrior:
    """What is known of the noise before the fit, and how far the fit may move from it."""

    mean: Noise
    width: Noise


def vague_noise(qubits: int, duration: float) -> NoisePrior:
    """For data that comes with no calibration."""
    widths = [kind.width / (duration if name in DECAYS else 1) for name, kind in CHANNELS.items()]
    return NoisePrior(no_noise(qubits), Noise(*np.outer(widths, np.ones(qubits))))
