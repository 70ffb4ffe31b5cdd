"""Two effects that make shots differ from each other, so that no channel of the model holds them.

Each mixes other shots in among the model's: p(x) becomes p(x)·(1 + size·g(x)), with g of mean 0.
For a detuning that scatters, the others have Z = ±h added, and the size is its variance. For
leakage, they have an ancilla that reads −1 from some step on, and the size is the chance per read.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import optimize

from qhl.dynamics.channels import Channel
from qhl.estimate import settings
from qhl.estimate.unknowns import Unknowns
from qhl.model.arrays import Flags, Floats
from qhl.model.measurement import ancilla_owners
from qhl.model.noise import DETUNING_VARIANCE, LEAKAGE, on
from qhl.model.setup import Setup


class Mixtures(NamedTuple):
    """The log-likelihood near a fit, in the sizes of the `effects`: its slope at zero, its
    curvature, and the curvature (unknown, effect) shared with the fit's own unknowns. Its weights
    already allow for the sizes that are `known`.

    A fit without weights is biased by leaked shots in full, though they say nothing of its
    unknowns. The sizes then follow from a `weighted_coupling`, in which those shots do not count.

    Averages hardly tell an effect from the unknowns, so the two curvatures must be of one point.
    They give the `model_information` afresh, as the fit's may be from a standard error away.
    """

    effects: list[Channel]
    score: Floats
    information: Floats
    coupling: Floats
    model_score: Floats  # of the unknowns, at the same point
    known: Floats | float = 0.0
    weighted_coupling: Floats | None = None
    model_information: Floats | None = None


def mixture_effects(setup: Setup) -> list[Channel]:
    monitored = ancilla_owners(setup) if setup.evolution != "continuous" else []
    scattered = [on(DETUNING_VARIANCE, qubit) for qubit in range(setup.qubits)]
    return [*scattered, *(on(LEAKAGE, qubit) for qubit in monitored)]


def detuned(
    unknowns: Unknowns, vector: Floats, expected: Mapping[Channel, float]
) -> tuple[Unknowns, Floats, Floats]:
    """Unknowns with a Z term for each qubit, their vectors (qubit, sign, entry) with ±h, and h.

    At h = √3·σ the mixture has a Gaussian's fourth moment too.
    """
    qubits = range(unknowns.setup.qubits)
    wider = unknowns.with_trials(tuple(f"Z{qubit}" for qubit in qubits))
    variances = np.array([expected.get(on(DETUNING_VARIANCE, qubit), 0.0) for qubit in qubits])
    steps = np.sqrt(np.maximum(3 * variances, (settings.SCATTER_PHASE / unknowns.duration) ** 2))
    vectors = np.tile(np.pad(vector, (0, wider.size - len(vector))), (len(qubits), 2, 1))
    for qubit, block in enumerate(wider.blocks[len(unknowns.members) :]):
        vectors[qubit, :, block.start] = steps[qubit], -steps[qubit]
    return wider, vectors, steps


def scatter_ratios(gains: Floats, steps: Floats) -> Floats:
    """g in shape (shot, qubit), from what each of the vectors of `detuned` adds to log p."""
    return (np.exp(gains).reshape(len(steps), 2, -1).mean(axis=1).T - 1) / steps**2


def leakage_ratios(outcomes: Floats, means: Floats, weak: Flags) -> Floats:
    """g in shape (shot, monitored qubit), from outcomes and their means (shot, step, qubit)."""
    # By step first, since the recursion runs over the steps.
    outcomes, means = (np.ascontiguousarray(part.transpose(1, 0, 2)) for part in (outcomes, means))
    ratios = (1 - (1 - 2 * settings.LEAKED_MISREAD) * outcomes) / np.maximum(
        1 + outcomes * means, 1e-6
    )
    ahead, total = np.ones(ratios[0].shape), np.zeros(ratios[0].shape)
    for step in range(len(ratios) - 1, 0, -1):
        ahead = settings.LEAK_ENDS + (1 - settings.LEAK_ENDS) * ahead
        ahead *= ratios[step] if weak[step].all() else np.where(weak[step], ratios[step], 1)
        total += ahead - 1
    return total[:, weak.any(axis=0)]


def likeliest_size(ratios: Floats) -> float:
    """With all else fixed. A few shots can have huge ratios, so that zero is a poor place to
    take the curvature."""
    most = 0.9 / max(-ratios.min(), 1e-12)

    def slope(size: float) -> float:
        return float(np.sum(ratios / (1 + size * ratios)))

    if slope(0) <= 0 or slope(most) >= 0:
        return most * (slope(0) > 0)
    return float(optimize.brentq(slope, 0, most, xtol=1e-9 * most))


def score_at_zero(scores: list[Floats], sizes: Floats) -> tuple[Floats, Floats]:
    """With the information, from blocks of the shots' scores at these sizes."""
    every = np.concatenate(scores)
    information = every.T @ every
    return every.sum(axis=0) + information.diagonal() * sizes, information
