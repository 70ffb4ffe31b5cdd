"""Where a splitting of continuous evolution cuts time, so that it steps over nothing."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qhl.model.arrays import Flags, Floats
from qhl.model.coefficients import Scan

# Enough to pin a Python function's jump to a millionth of a substep.
_HALVINGS = 20
# The area that a substep may miss unseen. The scan's own error is below it.
_UNSEEN = 1e-4
# Lobatto's rule on 0 to 1, which also sees a substep's ends, from just inside.
_INNER = np.polynomial.Legendre.basis(6).deriv().roots()
_NODES = (1 + np.concatenate([[-1], _INNER, [1]]) * (1 - 1e-6)) / 2
_WEIGHTS = 1 / (42 * np.polynomial.Legendre.basis(6)(np.concatenate([[-1], _INNER, [1]])) ** 2)


class Rule(NamedTuple):
    """A splitting's `nodes` and `weights` on a substep of length 1; the `tolerance` on the area
    under a rate; and the most radians in a substep of one rate, and of its change."""

    nodes: Floats
    weights: Floats
    tolerance: float
    largest_phase: float
    largest_change: float = np.inf


def resolved_cuts(
    cuts: Floats, rates: Callable[[Floats], Floats], scans: Sequence[Scan], rule: Rule
) -> Floats:
    """With each substep halved until its nodes get the area under every rate right.

    A finer rule tells that for whatever it touches, and the `scans` tell of what lies between.
    """
    found, starts, ends = [cuts], cuts[:-1], cuts[1:]
    nodes, change = np.append(rule.nodes, _NODES), np.append(rule.weights, -_WEIGHTS)
    for _ in range(_HALVINGS):
        lengths = ends - starts
        times = starts[:, None] + np.outer(lengths, nodes)
        values = rates(times.ravel()).reshape(-1, *times.shape)
        missed = np.abs(values @ change).max(axis=0) * lengths > rule.tolerance
        missed |= np.abs(values).max(axis=(0, 2)) * lengths > rule.largest_phase
        missed |= np.ptp(values, axis=2).max(axis=0) * lengths > rule.largest_change
        for scan in scans:
            missed |= _unseen(scan, starts, ends, rule.tolerance)
        if not missed.any():
            break
        found.append(middles := (starts + ends)[missed] / 2)
        starts, ends = np.append(starts[missed], middles), np.append(middles, ends[missed])
    return np.sort(np.concatenate(found))


def _unseen(scan: Scan, starts: Floats, ends: Floats, tolerance: float) -> Flags:
    """The square is compared too, since a pulse may have no net area."""
    last, cell = len(scan.values) - 1, scan.cell
    times = starts[:, None] + np.outer(ends - starts, _NODES)
    unseen = np.zeros(len(starts), dtype=bool)
    for values, total in scan.moments:
        seen = np.interp(times, scan.times, values) @ _WEIGHTS * (ends - starts)
        area, slack = 0 * seen, max(_UNSEEN, tolerance)
        for sign, side in ((-1, starts), (1, ends)):
            index = (side / cell).astype(int).clip(0, last)
            area += sign * (total[index] + values[index] * (side - index * cell))
            # Within a cell or so of an edge, the scan cannot tell which side a time is on.
            slack = slack + cell * np.ptp(values[(index[:, None] + (-1, 0, 1)).clip(0, last)], 1)
        unseen |= np.abs(seen - area) > slack
    return unseen & (ends - starts > cell)
