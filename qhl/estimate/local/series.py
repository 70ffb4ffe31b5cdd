"""Records as the evenly sampled series that the paper's estimator differentiates."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from qhl.errors import InputError
from qhl.estimate import settings
from qhl.estimate.likelihood.observations import Observations
from qhl.model.arrays import Floats
from qhl.model.options import LocalOptions
from qhl.model.probes import bloch_vectors
from qhl.records.averaged import Z_AXIS

_LEAST_POINTS = 4


@dataclass(frozen=True, eq=False)
class Series:
    """`z` and `stderr` have shape (time, monitored qubit, probe), and `repeats` lacks the time.
    A series that was not measured has no repeats."""

    times: Floats
    qubits: tuple[int, ...]
    z: Floats
    stderr: Floats
    repeats: Floats
    warnings: tuple[str, ...]


def even_series(observations: Observations) -> Series:
    records, given = observations.records, observations.times
    times = np.linspace(0, given[-1], len(given))
    uneven = np.abs(times - given).max() > settings.TIME_TOLERANCE * times[1]
    shape = (len(times), len(records.probes[0].split()), len(records.probes))
    z, stderr, repeats = np.full(shape, np.nan), np.zeros(shape), np.zeros(shape)
    z[0] = bloch_vectors(records.probes)[:, :, Z_AXIS].T
    used = records.axis == Z_AXIS
    place = observations.step[used], records.qubit[used], records.probe_index[used]
    z[place], stderr[place] = records.z[used], records.stderr[used]
    repeats[place] = observations.repeats[used]
    points = (repeats[1:] > 0).sum(axis=0)
    measured = points >= _LEAST_POINTS
    qubits = np.flatnonzero(measured.any(axis=1))
    if not len(qubits):
        raise InputError(
            f"the local estimator needs Z records at {_LEAST_POINTS} or more times; use smooth"
        )
    incomplete = measured & (uneven | (points < len(times) - 1))
    for qubit, probe in zip(*np.nonzero(incomplete), strict=True):
        known = ~np.isnan(z[:, qubit, probe])
        for table, degree in ((z, 3), (stderr, 1)):
            curve = make_interp_spline(
                given[known], table[known, qubit, probe], degree, check_finite=False
            )
            table[:, qubit, probe] = curve(np.minimum(times, given[known][-1]))
    warnings = []
    if incomplete.any():
        warnings.append(
            "The local estimator needs even times with no gaps, so the records were interpolated. "
            "The method smooth needs no such step."
        )
    if unused := int((~used).sum() + points[~measured].sum()):
        warnings.append(f"The local estimator left out {unused} rows that are in no series of Z.")
    counts = np.where(measured, repeats[1:].sum(axis=0) / np.maximum(points, 1), 0)
    return Series(
        times,
        tuple(qubits.tolist()),
        np.nan_to_num(z)[:, qubits],
        stderr[:, qubits],
        counts[qubits],
        tuple(warnings),
    )


def filter_window(options: LocalOptions, points: int) -> int:
    """The Savitzky-Golay window for a series of this many points, t = 0 included."""
    window = options.window
    if window is None:
        window = max(21, points // 10) if points >= 50 else max(options.order + 1, points // 4)
        window |= 1
    if window > points:
        raise InputError(
            f"local.window: the filter needs {window} points, but the records have {points}"
        )
    return window


def filtered(z: Floats, times: Floats, options: LocalOptions, derivative: int = 0) -> Floats:
    """The smoothed series, or their derivative, along the first axis."""
    from scipy.signal import savgol_filter  # a second to import, and only this estimator uses it

    window = filter_window(options, len(times))
    # The filter is several times faster along contiguous memory.
    rows = np.ascontiguousarray(np.moveaxis(z, 0, -1))
    smoothed = savgol_filter(rows, window, options.order, derivative, times[1] - times[0])
    return np.ascontiguousarray(np.moveaxis(smoothed, -1, 0))
