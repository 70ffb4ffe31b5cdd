"""Keeping a user's sampler from giving every circuit the same random numbers."""

import copy
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.primitives import BaseSamplerV2

from qhl.errors import InputError

_SEED_NAMES = ("seed", "seed_simulator")
_HOLDERS = ("options", "simulator")
# Independent shots are refused less often than this.
_FALSE_ALARM = 1e-9
# A weaker correlation hardly changes an error bar, and a device might show it.
_HARMLESS = 0.1


def has_seed(holder: Any) -> bool:
    """Whether a seed is set on a sampler, in its options, or in a sampler that it wraps."""
    seeds, holders = _seed_places(holder)
    fields = _fields(holder)
    is_set = any(isinstance(fields[name], int | np.integer) for name in seeds)
    return is_set or any(has_seed(fields[name]) for name in holders)


def reseeded(holder: Any, seed: int) -> Any:
    """A copy with this seed in every place for one."""
    seeds, holders = _seed_places(holder)
    if not seeds and not holders:
        return holder
    clone, fields = copy.copy(holder), _fields(holder)
    changes = dict.fromkeys(seeds, seed) | {name: reseeded(fields[name], seed) for name in holders}
    # Most samplers have no public way to change their seed.
    _fields(clone).update(changes)
    return clone


def _fields(holder: Any) -> dict[Any, Any]:
    return holder if isinstance(holder, dict) else getattr(holder, "__dict__", {})


def _seed_places(holder: Any) -> tuple[list[str], list[str]]:
    """The names of its seeds, and of its parts that may have more."""
    seeds, holders = [], []
    for name, value in _fields(holder).items():
        if str(name).lstrip("_") in _SEED_NAMES:
            # A Generator moves on by itself.
            seeds += [name] * (not isinstance(value, np.random.Generator))
        elif str(name).lstrip("_") in _HOLDERS or isinstance(value, BaseSamplerV2):
            holders.append(name)
    return seeds, holders


def check_independent(blocks: Sequence[NDArray[np.uint8]]) -> None:
    """Refuse the packed shots of circuits that shared a random stream, at any offset.

    Each shot counts as 0 or 1. It is weighted by a change between two successive shots of the
    circuit before, in which a device's drift cancels. Hoeffding's inequality bounds the sum's
    chance, however rare the ones are.
    """
    ones = [np.bitwise_count(block).sum(axis=1) for block in blocks]
    high = [(count > count.mean()).astype(float) for count in ones]
    sums, norm = np.zeros(1), 0.0
    for first, second in pairwise(high if len(high[0]) > 1 else []):
        weights = np.diff(first)
        from scipy.signal import fftconvolve  # slow to load, and only a user's sampler needs it

        sums = sums + fftconvolve(second - second.mean(), weights[::-1])
        norm += weights @ weights
    peak = np.abs(sums).max()
    if 2 * peak**2 > norm * np.log(2 * len(sums) / _FALSE_ALARM) and 2 * peak > _HARMLESS * norm:
        raise InputError(
            "sampler: gives its circuits the same random numbers, so the error bars would be "
            "wrong; remove its seed, or make that a numpy.random.Generator"
        )
