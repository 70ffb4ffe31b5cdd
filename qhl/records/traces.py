"""Voltage traces: a real number for each shot, step and qubit."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qhl.errors import InputError, counted
from qhl.model.arrays import Floats, Integers
from qhl.model.probes import bloch_vectors
from qhl.model.setup import Setup
from qhl.records.averaged import Z_AXIS, Records, outcome_stderr, records_from_grid
from qhl.records.shots import probe_names

# Noise outside these shares of its stated variance is in another unit, or at another η. A narrow
# amplifier lowers it too, and has a test of its own.
_LEAST_NOISE, _MOST_NOISE = 0.5, 1.2
# Samples this far apart have independent noise, unless the amplifier is very narrow indeed.
_APART = 4
_FIRST_SAMPLES = 2
# In standard errors: chance gives the wrong sign once in a thousand, and a size is good to a fifth.
_CLEAR_SIGN, _CLEAR_SIZE = 3.0, 5.0


@dataclass(frozen=True, eq=False, repr=False)
class Traces:
    """Homodyne records. Make one with `from_signal`.

    A sample is z averaged over its step, plus Gaussian noise of variance 1/(2ηΓ·dt).

    Attributes:
        probes: The prepared states.
        signal: In shape (probe, shot, step, qubit); NaN after a trace has ended.
        lengths: Each trace's number of steps, in shape (probe, shot).
        final: The projective read at each trace's end as ±1 (probe, shot, qubit), or None.

    Example:
        >>> qhl.Traces.from_signal([[[[0.3], [-2.1]]]], ["X0+"]).lengths.tolist()
        [[2]]
    """

    probes: tuple[str, ...]
    signal: Floats
    lengths: Integers
    final: Floats | None = None

    @classmethod
    def from_signal(
        cls,
        signal: ArrayLike,
        probes: Iterable[str],
        final: ArrayLike | None = None,
        lengths: ArrayLike | None = None,
    ) -> "Traces":
        """A trace ends where its NaN begin, or at its entry in `lengths`. `final` holds bits, in
        which 0 stands for +1."""
        array = np.asarray(signal)
        if array.ndim != 4 or 0 in array.shape:
            raise InputError(
                f"signal: must have the shape (probe, shot, step, qubit), but has {array.shape}"
            )
        if array.dtype.kind not in "iuf":
            turn = "; turn I and Q so that the signal lies in one" * (array.dtype.kind == "c")
            raise InputError(f"signal: must be real numbers, not of type {array.dtype}{turn}")
        names, steps = probe_names(probes, len(array), array.shape[3]), np.arange(array.shape[2])
        array = array.astype(np.float32 if array.itemsize <= 4 else float)
        if lengths is not None:
            ends = _checked("lengths", lengths, array.shape[:2], np.arange(len(steps) + 1))
            array[steps >= ends[..., None]] = np.nan
        ends = np.max(~np.isnan(array).all(axis=3) * (steps + 1), axis=2)
        if not ends.any():
            raise InputError("signal: holds no samples")
        # A qubit that was not monitored may have none but its last.
        read = np.isfinite(array).sum(axis=2).max(axis=(0, 1)) > 1
        inside = (steps < ends[..., None])[..., None] & read
        if (wrong := inside & ~np.isfinite(array)).any():
            place = list(map(int, np.unravel_index(wrong.argmax(), wrong.shape)))
            raise InputError(
                f"signal{place}: is {array[*place]}; only a trace's end may be missing"
            )
        if final is None:
            return cls(names, array, ends)
        bits = _checked("final", final, (*array.shape[:2], array.shape[3]), np.arange(2))
        return cls(names, array, ends, 1.0 - 2 * bits)

    @property
    def total(self) -> int:
        return int(np.count_nonzero(self.lengths))

    def arrays(self) -> dict[str, Any]:
        """For `numpy.savez(file, **traces.arrays())`."""
        final = {} if self.final is None else {"final": (self.final < 0).astype(np.uint8)}
        return {"signal": self.signal, "probes": np.array(self.probes)} | final

    def __repr__(self) -> str:
        steps, qubits = self.signal.shape[2:]
        return (
            f"Traces({self.total:,} shots of {counted(len(self.probes), 'probe')}, "
            f"up to {counted(steps, 'step')}, {counted(qubits, 'qubit')})"
        )


def precision(setup: Setup) -> Floats:
    """One over each qubit's noise variance."""
    return 2 * (setup.efficiency or 1.0) * setup.monitoring * setup.dt


def with_final_apart(traces: Traces, setup: Setup) -> Traces:
    """Checked against the setup. A last sample of ±1 in every trace is its projective read."""
    steps, qubits = traces.signal.shape[2:]
    if qubits != setup.qubits or steps > setup.step_count:
        raise InputError(
            f"the traces have {counted(steps, 'step')} of {counted(qubits, 'qubit')}, but the "
            f"experiment has {setup.step_count} of {setup.qubits}"
        )
    if not setup.monitoring.any():
        raise InputError('measurement: voltage traces need gamma above 0, and mode = "weak"')
    last = (*np.indices(traces.lengths.shape), traces.lengths - 1)
    if traces.final is not None or (np.abs(traces.signal[last][traces.lengths > 0]) != 1).any():
        return traces
    signal = traces.signal.copy()
    signal[last] = np.nan
    return replace(traces, signal=signal, final=np.nan_to_num(traces.signal[last], nan=1.0))


def in_units_of_z(traces: Traces, setup: Setup) -> tuple[Traces, Floats, Floats, list[int]]:
    """With a first guess of each qubit's gain and offset taken out; those; and the qubits whose
    gain is only assumed to be positive.

    The noise gives the gain's size at the stated η. The first samples, which the probes tell, give
    the offset, and the size too where they tell it clearly. They and the final reads give the sign.
    """
    signal, monitored = traces.signal, setup.monitoring > 0
    lag, known = min(_APART, max(int(np.median(traces.lengths)) - 2, 1)), precision(setup)
    near, far = (
        np.nan_to_num(_mean((signal[:, :, k:] - signal[:, :, :-k]) ** 2, (0, 1, 2)) / 2)
        for k in (1, lag)
    )
    gain, offset, assumed = np.ones(setup.qubits), np.zeros(setup.qubits), []
    for qubit in np.flatnonzero(monitored):
        ratio = far[qubit] * known[qubit]
        if not ratio > 0:
            raise InputError(
                f"signal: qubit {qubit}'s never changes; if it was not read, set its gamma to 0"
            )
        if not setup.learns_noise:
            chance = 1 + 2 * _CLEAR_SIZE / np.sqrt(traces.lengths.sum())
            most = _MOST_NOISE * (1 + known[qubit]) * chance
            if ratio < _LEAST_NOISE / chance or min(ratio, near[qubit] * known[qubit]) > most:
                colored = " The noise is not white, either." * bool(near[qubit] < 0.8 * far[qubit])
                raise InputError(
                    f"signal: qubit {qubit}'s noise has {ratio:.3g} times the variance 1/(2ηΓ·dt). "
                    f"Correct measurement.efficiency, or set learn.noise for a signal in any "
                    f"unit.{colored}"
                )
            continue
        early = signal[:, :, :_FIRST_SAMPLES, qubit]
        counts, means = np.isfinite(early).sum(axis=(1, 2)), np.nan_to_num(_mean(early, (1, 2)))
        z = bloch_vectors(traces.probes)[:, qubit, Z_AXIS]
        spread = z - np.average(z, weights=counts)
        pull, power = counts @ (spread * means), counts @ spread**2
        told = pull / np.sqrt(power * far[qubit]) if power else 0.0
        evidence = told + _agreement(traces, int(qubit))
        assumed += [int(qubit)] * bool(abs(evidence) < _CLEAR_SIGN)
        gain[qubit] = np.sqrt(ratio) * (-1 if evidence <= -_CLEAR_SIGN else 1)
        if abs(told) > _CLEAR_SIZE:
            gain[qubit] = pull / power
        offset[qubit] = np.average(means - gain[qubit] * z, weights=counts)
    scaled = np.where(monitored, (signal - offset) / gain, np.nan).astype(np.float32)
    return replace(traces, signal=scaled), gain, offset, assumed


def average_traces(traces: Traces, setup: Setup) -> Records:
    """Under continuous evolution a sample belongs to the middle of its step."""
    signal, steps = traces.signal, traces.signal.shape[2]
    counts, means = np.isfinite(signal).sum(axis=1), _mean(signal, 1)
    variance = _mean((signal - means[:, None]) ** 2, 1) * counts / np.maximum(counts - 1, 1)
    # Few shots give no error of their own, and the noise is the same in all.
    variance = np.where(
        counts > 100, variance, _mean(np.where(counts > 1, variance, np.nan), (0, 1))
    )
    means[..., setup.monitoring == 0], counts = np.nan, np.maximum(counts, 1)
    times = (setup.midpoints if setup.evolution == "continuous" else setup.record_times)[:steps]
    table = [means, np.sqrt(variance / counts), counts]
    if traces.final is not None and steps == setup.step_count:
        whole = np.where(traces.lengths[..., None] == steps, traces.final, np.nan)
        read, shots = _mean(whole, 1)[:, None], np.isfinite(whole).sum(axis=1)[:, None].clip(1)
        kept = steps - (setup.evolution != "continuous")
        last = read, outcome_stderr(read, shots), shots
        table = [np.hstack([part[:, :kept], end]) for part, end in zip(table, last, strict=True)]
        times = np.append(times[:kept], setup.record_times[-1])
    return records_from_grid(traces.probes, times, *table)


def _agreement(traces: Traces, qubit: int) -> float:
    """Of the last samples with the final reads, in standard errors."""
    if traces.final is None:
        return 0.0
    last = traces.signal[(*np.indices(traces.lengths.shape), traces.lengths - 1, qubit)]
    # A final read that came as a sample has left a gap.
    before = traces.signal[(*np.indices(last.shape), (traces.lengths - 2).clip(0), qubit)]
    last = np.where(np.isnan(last), before, last)
    samples, reads = (part[np.isfinite(last)] for part in (last, traces.final[..., qubit]))
    products = (samples - samples.mean()) * (reads - reads.mean())
    return float(products.sum() / (np.linalg.norm(products) + 1e-300))


def _mean(values: Floats, axis: Any) -> Floats:
    """NaN where there is no number."""
    counts = np.isfinite(values).sum(axis=axis)
    return np.nansum(values, axis=axis, dtype=float) / np.where(counts, counts, np.nan)


def _checked(name: str, given: ArrayLike, shape: tuple[int, ...], allowed: Integers) -> Integers:
    array = np.asarray(given)
    if array.shape != shape or array.dtype.kind not in "biuf" or not np.isin(array, allowed).all():
        raise InputError(f"{name}: must be whole numbers from 0 to {allowed[-1]}, in shape {shape}")
    return array.astype(int)
