"""Phases and their decay, from a chain of Ramsey experiments in one calibration circuit.

A segment turns qubits from the pole that their last read left them at to the equator, waits, turns
them back, and reads them. The product of the two reads has the mean

    amplitude·cos(Σ_j angle_j·cause_j + quadrature).

In idle segments all qubits wait through a bare delay. In the others the ancillas are read, in
random states, while the system qubits of one color are on the equator and their neighbors at the
poles. The causes are then the number of reads, and its products with those known states.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy import optimize

from qhl.model.arrays import Floats

QUADRATURES = (0.0, -np.pi / 2)
# The shortest segments tell detunings up to 125 kHz, and each longer one refines the last.
IDLE_SECONDS = 4e-6
_IDLE_LENGTHS, _READ_LENGTHS = (0, 1, 4), (1, 3, 9)
_FAINTEST = 0.02  # an amplitude below this has no logarithm worth taking


class Segment(NamedTuple):
    """The system is read in round `start` before it, and in `end` after. In an idle segment the
    ancillas follow one round later, and else they fill the `length` rounds before `end`."""

    length: int
    start: int
    end: int
    color: int | None = None


IDLE_SEGMENTS = tuple(Segment(n, 2 * i, 2 * i + 2) for i, n in enumerate(_IDLE_LENGTHS))
_ENDS = list(accumulate((n + 1 for n in 2 * _READ_LENGTHS), initial=IDLE_SEGMENTS[-1].end + 1))
_ENDS[0] -= 1
READ_SEGMENTS = tuple(
    Segment(length, _ENDS[index], _ENDS[index + 1], index // len(_READ_LENGTHS))
    for index, length in enumerate(2 * _READ_LENGTHS)
)
ROUNDS = _ENDS[-1] + 1


class Fringe(NamedTuple):
    """Values with errors, per unit of length: the `angles` (cause, 2); the `decay` of the
    amplitude's logarithm; and the `variance` of the first angle from shot to shot."""

    angles: Floats
    decay: Floats
    variance: Floats


def idle_fringe(outcomes: Floats, qubit: int, *, ancilla: bool = False) -> Fringe:
    """From ±1 in shape (quadrature, shot, round, qubit)."""
    own = outcomes[:, :, int(ancilla) :, qubit]
    products = [own[..., segment.start] * own[..., segment.end] for segment in IDLE_SEGMENTS]
    causes = [np.full((*own.shape[:2], 1), float(length)) for length in _IDLE_LENGTHS]
    return _fringe(_IDLE_LENGTHS, products, causes)


def read_fringe(
    outcomes: Floats, qubit: int, color: int | None, neighbors: list[int], ancillas: list[int]
) -> Fringe:
    """Its angles are the qubit's own, then one for each neighbor, then one for each ancilla."""
    segments = [IDLE_SEGMENTS[0], *(s for s in READ_SEGMENTS if color in (None, s.color))]
    products = [outcomes[:, :, s.start, qubit] * outcomes[:, :, s.end, qubit] for s in segments]
    causes = [
        np.dstack(
            [
                np.full(outcomes.shape[:2], float(s.length)),
                s.length * outcomes[:, :, s.start, neighbors],
                outcomes[:, :, s.end - s.length : s.end, ancillas].sum(axis=2),
            ]
        )
        for s in segments
    ]
    return _fringe([segment.length for segment in segments], products, causes)


def _fringe(lengths: Sequence[int], products: Sequence[Floats], causes: Sequence[Floats]) -> Fringe:
    distinct, count = np.unique(lengths), causes[0].shape[2]
    quadrature = np.broadcast_to(np.array(QUADRATURES)[:, None], products[0].shape)
    rows = np.concatenate(
        [
            np.dstack([np.full(quadrature.shape, rank), quadrature, cause]).reshape(-1, count + 2)
            for rank, cause in zip(np.searchsorted(distinct, lengths), causes, strict=True)
        ]
    )
    # Shots in the same circumstances are averaged first.
    keys = rows @ np.random.default_rng(0).random(count + 2)
    _, firsts, group, shots = np.unique(
        keys.round(9), return_index=True, return_inverse=True, return_counts=True
    )
    means, rows = np.bincount(group, np.ravel(products)) / shots, rows[firsts]
    rank = rows[:, 0].astype(int)

    def misses(values: Floats, longest: int) -> Floats:
        angles, amplitudes = values[:count], values[count:]
        gaps = means - amplitudes[rank] * np.cos(rows[:, 2:] @ angles + rows[:, 1])
        # The last two are priors, which keep few shots or a dead fringe from leaving any open.
        return np.concatenate([gaps * np.sqrt(shots) * (rank <= longest), angles, amplitudes - 0.5])

    shortest = rank == 1
    phase = np.angle(np.sum((shots * means * np.exp(-1j * rows[:, 1]))[shortest]))
    values = np.concatenate([[phase / distinct[1]], np.zeros(count - 1), np.ones(len(distinct))])
    for longest in range(1, len(distinct)):
        found = optimize.least_squares(misses, values, args=(longest,))
        values = found.x
    errors = np.sqrt(np.linalg.inv(found.jac.T @ found.jac).diagonal())
    amplitudes = np.maximum(values[count:], _FAINTEST)
    logs, weights = -np.log(amplitudes), amplitudes / errors[count:]

    def last_of(*columns: Floats) -> Floats:
        inverse = np.linalg.pinv(np.column_stack([distinct**0, *columns]) * weights[:, None])
        return np.array([inverse[-1] @ (logs * weights), np.linalg.norm(inverse[-1])])

    angles = np.column_stack([values[:count], errors[:count]])
    return Fringe(angles, last_of(distinct), last_of(distinct, distinct**2 / 2))
