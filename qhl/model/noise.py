"""The noise that the estimators can carry in their model, qubit by qubit."""

from dataclasses import dataclass, fields

import numpy as np

from qhl.model.arrays import Floats


@dataclass(frozen=True, eq=False)
class Noise:
    """Each attribute has one entry per qubit, and zero means no noise.

    Rates are per unit of the experiment's time. An outcome x = ±1 is read with mean
    (1 − loss)·x + offset, so the readout gain is 1 − loss.

    Attributes:
        relaxation: 1/T1, towards |0⟩.
        dephasing: The decay rate of coherences, beyond relaxation and monitoring.
        depolarizing: The decay rate of the whole Bloch vector, which stands for gate error.
        weak_loss, weak_offset: Readout of the qubit's ancilla.
        direct_loss, direct_offset: Projective readout of the qubit itself.
    """

    relaxation: Floats
    dephasing: Floats
    depolarizing: Floats
    weak_loss: Floats
    weak_offset: Floats
    direct_loss: Floats
    direct_offset: Floats


NOISE_NAMES = tuple(field.name for field in fields(Noise))
RATE_NAMES = NOISE_NAMES[:3]


def no_noise(qubits: int) -> Noise:
    return Noise(*np.zeros((len(NOISE_NAMES), qubits)))


@dataclass(frozen=True, eq=False)
class NoisePrior:
    """What is known of the noise before the fit, and how far the fit may move from it."""

    mean: Noise
    spread: Noise
