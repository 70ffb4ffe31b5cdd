"""Records far denser than the dynamics, merged in time so that a global fit stays affordable."""

from dataclasses import replace

import numpy as np

from qhl.estimate import settings
from qhl.estimate.likelihood.observations import Observations


def binned(observations: Observations) -> Observations:
    """Means over neighboring times, as wide as the curvature allows against the noise."""
    steps = len(observations.times) - 1
    width = steps // settings.FEWEST_BINS
    while width >= 2 and observations.has_errors:
        merged = _merged(observations, width)
        if merged is not None and _curvature_is_negligible(merged):
            return merged
        width //= 2
    return observations


def _merged(observations: Observations, width: int) -> Observations | None:
    records, steps = observations.records, len(observations.times) - 1
    # t = 0 and the last time, which may be projective, stay on their own.
    bin_of = np.concatenate([[0], np.arange(steps - 1) // width + 1, [(steps - 2) // width + 2]])
    sizes = np.bincount(bin_of)
    times = np.bincount(bin_of, observations.times) / sizes
    step = bin_of[observations.step]
    place = (records.probe_index, step, records.qubit, records.axis)
    key = np.ravel_multi_index(place, [int(column.max()) + 1 for column in place])
    _, first, group, count = np.unique(key, True, True, True)
    if (count != sizes[step[first]]).any():
        return None  # with gaps, a bin's mean would belong to another time
    rows = replace(
        records.select(first),
        time=times[step[first]],
        z=np.bincount(group, records.z) / count,
        stderr=np.sqrt(np.bincount(group, records.stderr**2)) / count,
    )
    # Many weak measurements of one shot add up to a stronger one.
    squared = observations.strength[first] ** 2
    strength = np.where(squared == 1, 1.0, np.sqrt(count * squared / (1 + (count - 1) * squared)))
    counted = np.zeros(len(first), dtype=bool)
    repeats = observations.repeats[first]
    return Observations(rows, times, step[first], strength, counted, repeats, observations.warnings)


def _curvature_is_negligible(merged: Observations) -> bool:
    """A bin's mean misses its midpoint by 1/24 of the second difference."""
    series = merged.series
    order = np.lexsort((merged.step, series))
    inner = series[order][2:] == series[order][:-2]
    bends = np.diff(merged.records.z[order], 2) / merged.records.stderr[order][1:-1]
    return bool(np.quantile(np.abs(bends[inner]), 0.98) < 24 * settings.BIN_BIAS)
