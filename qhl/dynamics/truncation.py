"""How large a region is needed, judged by comparing region sizes on a sample of qubits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from qhl.dynamics.channels import Channel
from qhl.dynamics.patches import MAX_ROWS, Patch, make_patches
from qhl.dynamics.pieces import Wanted, patch_values
from qhl.dynamics.schedule import Schedule
from qhl.errors import InputError
from qhl.model.arrays import Floats
from qhl.model.terms import support

# Up to this many rows, exact is cheaper than any patches.
_ALWAYS_EXACT = 4**6
# Up to this many qubits, exact values are affordable, though their derivatives may not be.
EXACT_QUBITS = 8
_SAMPLED_QUBITS = 5
_LARGEST_REGION = 10
# The next region has an error of its own, which the difference to it does not show.
_UNSEEN = 1.3


class Truncation(NamedTuple):
    """`region` is None where the calculation is exact. `error` is the estimated rms error of an
    expectation at each record time."""

    region: int | None
    error: Floats


@dataclass(frozen=True, eq=False)
class Ladder:
    """The ways to follow one problem, from small regions up to exact, with their patches cached.
    A `stiff` one is exact, in `dynamics.spectral`."""

    channels: tuple[Channel, ...]
    observables: tuple[str, ...]
    probes: tuple[str, ...]
    patches: Callable[[int | None], list[Patch]]
    stiff: bool = False

    def exact_within(self, rows: int) -> bool:
        if self.stiff or 4 ** len(self.probes[0].split()) <= rows:
            return True
        return self.patches(None)[0].system(rows) is not None

    @property
    def always_exact(self) -> bool:
        return self.exact_within(_ALWAYS_EXACT)

    @property
    def smallest(self) -> int:
        return max(3, *(len(support(channel.pauli)) + 1 for channel in self.channels))

    def sample(self, region: int) -> list[Patch]:
        patches = self.patches(region)
        # Steps by the golden ratio do not fall in with a lattice's own period.
        places = (np.arange(_SAMPLED_QUBITS) * 0.618 + 0.5) % 1 * len(patches)
        return [patches[index] for index in np.unique(places.astype(int))]

    def affords(self, region: int, rows: int) -> bool:
        return region <= _LARGEST_REGION and all(p.system(rows) for p in self.sample(region))


def make_ladder(
    channels: tuple[Channel, ...],
    observables: tuple[str, ...],
    probes: tuple[str, ...],
    homes: Sequence[int] | None = None,
    *,
    stiff: bool = False,
) -> Ladder:
    patches = cache(lambda region: make_patches(channels, observables, probes, region, homes))
    return Ladder(channels, observables, probes, patches, stiff)


def choose_truncation(
    ladder: Ladder, schedule: Schedule, amounts: Floats, tolerance: Floats | float, rows: int
) -> Truncation:
    """The smallest region whose error is within `tolerance` at each time, or else the best that
    fits into `rows` per patch. Where all patches together would cost as much, it is exact."""
    times = len(schedule.reads)
    exact = Truncation(None, np.zeros(times))
    if ladder.always_exact:
        return exact
    region = ladder.smallest
    if not ladder.affords(region, MAX_ROWS // 4):
        if ladder.exact_within(MAX_ROWS):
            return exact
        raise InputError("qubits: too many are coupled to each other; it would not fit in memory")
    observed = np.concatenate([patch.observed for patch in ladder.sample(region)])
    step, which, probe = np.indices((times, len(observed), len(ladder.probes))).reshape(3, -1)
    wanted = Wanted(step, observed[which], probe)

    @cache
    def values(size: int) -> Floats:
        return patch_values(ladder.sample(size), schedule, amounts, wanted).reshape(times, -1)

    def gap(size: int) -> Floats:
        return np.maximum.accumulate(np.sqrt(np.mean((values(size) - values(size + 1)) ** 2, 1)))

    while ladder.affords(region + 1, min(12 * rows, MAX_ROWS)):
        found = Truncation(region, _UNSEEN * gap(region))
        if np.all(found.error <= tolerance):
            return found
        if not ladder.affords(region + 1, rows):
            break
        region += 1
        each = max(len(patch.system().keys) for patch in ladder.sample(region))  # type: ignore[union-attr]
        if len(ladder.patches(region)) <= 10 and ladder.exact_within(3 * each):
            return exact
    else:  # nothing larger to compare with; the step from the next smaller is a cautious guess
        found = Truncation(region, gap(region - 1))
    small = len(ladder.probes[0].split()) <= 10 and ladder.exact_within(min(32 * rows, MAX_ROWS))
    return exact if small and not np.all(found.error <= tolerance) else found
