"""Records checked against their experiment, with repeats merged and every weight settled."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from qhl.errors import InputError
from qhl.estimate import settings
from qhl.model.arrays import Flags, Floats, Integers
from qhl.model.measurement import weak_strength
from qhl.model.setup import Setup
from qhl.records.averaged import AXES, Z_AXIS, Records, outcome_stderr
from qhl.records.settings import pooled_columns, row_settings


@dataclass(frozen=True, eq=False)
class Observations:
    """One row for each probe, setting, time, qubit and axis, sorted in that order.

    Attributes:
        records: The rows. `stderr` is known in all of them or in none.
        times: The distinct times, with 0 first whether or not it was measured.
        step: Each row's position in `times`.
        strength: Each row's sin θ.
        counted: Whether the row's error is just that of counting its shots.
        repeats: How many given rows it merges.
    """

    records: Records
    times: Floats
    step: Integers
    strength: Floats
    counted: Flags
    repeats: Integers
    warnings: tuple[str, ...]

    @property
    def has_errors(self) -> bool:
        return not np.isnan(self.records.stderr[0])

    @property
    def series(self) -> Integers:
        """A number for each probe, qubit and axis."""
        records = self.records
        return (records.probe_index * (records.qubit.max() + 1) + records.qubit) * 3 + records.axis

    def select(self, rows: Flags) -> "Observations":
        return replace(
            self,
            records=self.records.select(rows),
            step=self.step[rows],
            strength=self.strength[rows],
            counted=self.counted[rows],
            repeats=self.repeats[rows],
        )


def observable_names(records: Records) -> tuple[tuple[str, ...], Integers]:
    """The distinct measured Paulis, such as "Z0", and each row's position among them."""
    codes, index = np.unique(3 * records.qubit + records.axis, return_inverse=True)
    return tuple(f"{AXES[code % 3]}{code // 3}" for code in codes), index


def observe(records: Records, experiment: Setup) -> Observations:
    qubits = len(records.probes[0].split())
    if qubits != experiment.qubits:
        raise InputError(
            f"qubits: the experiment has {experiment.qubits}, but the data's probes have {qubits}"
        )
    times, step = _time_grid(records.time, experiment)
    strength = _strengths(records, experiment, times, step)
    stderr, counted, warnings = _standard_errors(records, strength, step)
    _check_range(records, strength, stderr)
    derived = np.isnan(records.stderr) & counted & (strength < 1)
    if derived.any() and not experiment.has_steps and np.ptp(np.diff(times)) > 0.1 * _gap(times):
        warnings.append(
            "The times are uneven, so errors derived from shots assume that each weak measurement "
            f"lasted the median spacing, {_gap(times):.3g}. A stderr column avoids that guess."
        )

    sweep, setting = row_settings(records, experiment)
    key = np.ravel_multi_index(
        (records.probe_index, setting, step, records.qubit, records.axis),
        (len(records.probes), len(sweep), len(times), qubits, 3),
    )
    _, first, group, repeats = np.unique(key, True, True, True)
    if pooled_by := pooled_columns(records, experiment, first, group):
        warnings.append(
            f"Rows that differ in {', '.join(pooled_by)} were pooled as repeats. If that was "
            "swept, name it in an expression, or fit its values one by one."
        )
    # Counted repeats are pooled by their shots: weights from their own z would bias the mean.
    all_counted = np.bincount(group, ~counted) == 0
    weight = np.where(all_counted[group], records.shots, np.nan_to_num(stderr**-2.0, nan=1.0))
    total = np.bincount(group, weight)
    z = np.where(repeats == 1, records.z[first], np.bincount(group, weight * records.z) / total)
    shots = np.bincount(group, records.shots).astype(float)
    pooled = outcome_stderr(z * strength[first], shots) / strength[first]
    error = np.where(all_counted, pooled, np.bincount(group, stderr**-2.0) ** -0.5)
    scatter = np.nansum(weight / (total * error**2)[group] * (records.z - z[group]) ** 2)
    spare = len(group) - len(first)
    # Rows that share their shots scatter together, so only a clear excess counts.
    if spare and scatter > 2 * spare and special.chdtrc(spare, scatter) < settings.DRIFT:
        warnings.append(
            f"Repeated rows disagree {np.sqrt(scatter / spare):.2g} times more than their errors "
            "allow. The device may have drifted between them."
        )
    rows = replace(records.select(first), time=times[step[first]], z=z, stderr=error, shots=shots)
    return Observations(
        rows, times, step[first], strength[first], all_counted, repeats, tuple(warnings)
    )


def _check_range(records: Records, strength: Floats, stderr: Floats) -> None:
    absurd = np.abs(records.z) > 3 / strength + 10 * np.nan_to_num(stderr)
    if absurd.any():
        row = absurd.argmax()
        raise InputError(
            f"z: is {records.z[row]:g} for probe {records.probes[records.probe_index[row]]}, qubit "
            f"{records.qubit[row]} at t = {records.time[row]:g}; it must be an expectation value, "
            "from −1 to 1, and not a count or a percentage; name a population p1, and a voltage "
            "signal"
        )


def _gap(times: Floats) -> float:
    return float(np.median(np.diff(times)))


def _time_grid(given: Floats, experiment: Setup) -> tuple[Floats, Integers]:
    last = given.max()
    if last == 0:
        raise InputError("the data has no time after 0, so it says nothing about the Hamiltonian")
    if experiment.evolution == "continuous":
        if experiment.duration is not None and last > experiment.duration * 1.001:
            raise InputError(
                f"time.duration: is {experiment.duration:g}, but the data reaches t = {last:g}"
            )
        distinct = np.unique(np.append(given, 0))
        times = distinct[np.diff(distinct, prepend=-np.inf) > 1e-9 * last]
        return times, np.searchsorted(times, given, side="right") - 1
    position = given / experiment.dt
    step = np.rint(np.minimum(position, experiment.step_count)).astype(int)
    off = np.abs(position - step) > settings.TIME_TOLERANCE
    if off.any():
        raise InputError(
            f"the data's time {given[off][0]:g} is not one of the experiment's record times "
            f"({experiment.dt:g}, {2 * experiment.dt:g}, … {experiment.duration:g}); correct "
            '[time], or set evolution = "continuous" for analog data'
        )
    return np.append(0, experiment.record_times[: step.max()]), step


def _strengths(records: Records, experiment: Setup, times: Floats, step: Integers) -> Floats:
    """sin θ of each row. What cannot have been measured weakly was measured projectively."""
    dt = experiment.dt if experiment.has_steps else _gap(times)
    weak = weak_strength((experiment.efficiency or 1) * experiment.monitoring, dt)[records.qubit]
    end = experiment.duration or times[-1]
    last = (experiment.final == "projective") & (end - times[step] < settings.TIME_TOLERANCE * dt)
    return np.where(last | (weak == 0) | (records.axis != Z_AXIS), 1.0, weak)


def _standard_errors(
    records: Records, strength: Floats, step: Integers
) -> tuple[Floats, Flags, list[str]]:
    from_shots = outcome_stderr(records.z * strength, records.shots) / strength
    given = np.where(records.stderr > 0, records.stderr, np.nan)
    counted = ~np.isnan(from_shots) & ~(np.abs(given / from_shots - 1) > 1e-3)
    stderr = np.where(counted, from_shots, given)
    unknown = np.isnan(stderr)
    if unknown[step > 0].all():
        return np.full(len(stderr), np.nan), np.zeros(len(stderr), dtype=bool), []
    warnings = []
    if unknown[step > 0].any():
        warnings.append(
            f"{unknown[step > 0].sum()} rows have no shots and a stderr that is empty or 0. "
            "They were given the largest stderr of the other rows."
        )
    return np.where(unknown, np.nanmax(stderr), stderr), counted, warnings
