"""Turn single shots into records with standard errors."""

import numpy as np

from qhl.errors import InputError, counted, shown
from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment, check_experiment
from qhl.model.measurement import step_strengths
from qhl.records.averaged import AXES, Z_AXIS, Records, outcome_stderr, records_from_grid
from qhl.records.counts import Counts, marginal_records
from qhl.records.shots import Shots
from qhl.records.traces import Traces, average_traces, with_final_apart

_BITS_AT_ONCE = 1 << 24

Measured = Records | Shots | Counts | Traces


def average_shots(shots: Measured, experiment: Experiment) -> Records:
    """The record mean(x)/sin θ of every probe, step and qubit that was read.

    Records, which `simulate` and `read_data` may return, are returned as they are. Counts give
    each qubit's own means, and Traces the mean of each sample.

    Args:
        shots: Any data.
        experiment: How it was taken.

    Returns:
        A row for each probe, step and qubit, with its standard error.

    Example:
        >>> experiment = qhl.read_experiment("experiment.toml")
        >>> len(qhl.average_shots(qhl.simulate(experiment), experiment))  # 18 × 20 × 3
        1080
    """
    check_experiment(experiment)
    if isinstance(shots, Records):
        return shots
    if isinstance(shots, Counts):
        return marginal_records(shots)
    if isinstance(shots, Traces):
        return average_traces(with_final_apart(shots, experiment), experiment)
    if not isinstance(shots, Shots):
        raise InputError(f"shots: must be Shots, not {shown(shots)}; read_data makes them")
    if (shots.steps, shots.qubits) != (experiment.step_count, experiment.qubits):
        raise InputError(
            f"the shots have {counted(shots.steps, 'step')} of {counted(shots.qubits, 'qubit')}, "
            f"but the experiment has {experiment.step_count} of {experiment.qubits}"
        )
    counts = np.array([len(block) for block in shots.packed], dtype=float)[:, None, None]
    ones = np.zeros((len(shots.probes), shots.steps, shots.qubits))
    # Sums in two bytes are several times faster.
    stride = int(np.clip(_BITS_AT_ONCE // (shots.steps * shots.qubits), 1, np.iinfo(np.uint16).max))
    for probe, block in enumerate(shots.packed):
        for start in range(0, len(block), stride):
            ones[probe] += shots.bits(probe, slice(start, start + stride)).sum(0, np.uint16)
    return records_from_means(shots.probes, 1 - 2 * ones / counts, counts, experiment)


def records_from_means(
    probes: tuple[str, ...], means: Floats, counts: Floats, experiment: Experiment
) -> Records:
    """Records from mean outcomes of shape (probe, step, qubit)."""
    strengths = step_strengths(experiment)
    if not strengths.any():
        raise InputError('measurement: with gamma = 0 and final = "weak" nothing is measured')
    strengths[strengths == 0] = np.nan
    stderr = outcome_stderr(means, counts) / strengths
    bases = experiment.bases
    if len(probes) % len(bases) or any(
        p != probes[i - i % len(bases)] for i, p in enumerate(probes)
    ):
        raise InputError(
            f"measurement.bases: has {len(bases)}, so the shots must list each probe that many "
            "times in a row, once for each"
        )
    along = np.resize([AXES.index(basis) for basis in bases], len(probes))[:, None, None]
    axes = np.where(strengths == 1, along, Z_AXIS)
    return records_from_grid(
        probes, experiment.record_times, means / strengths, stderr, counts, axes
    )
