"""The choice between the estimators."""

import numpy as np

from qhl.dynamics.channels import experiment_channels
from qhl.dynamics.system import build_system
from qhl.errors import InputError
from qhl.estimate.estimate import Estimate
from qhl.estimate.local import fit_local
from qhl.estimate.local_series import filter_window
from qhl.estimate.local_steps import check_visible
from qhl.estimate.parameters import DEFAULT_NODES
from qhl.estimate.smooth import fit_smooth
from qhl.machine import require_memory, single_threaded_blas
from qhl.model.experiment import Experiment
from qhl.model.measurement import step_strengths
from qhl.records.averaged import Records
from qhl.records.averaging import average_shots
from qhl.records.shots import Shots


def estimate(data: Records | Shots, experiment: Experiment) -> Estimate:
    """Fit by the experiment's method. This is the one door to the estimators, and what was
    planted does not pass it."""
    experiment = experiment.blinded()
    _check_something_unknown(experiment)
    records = average_shots(data, experiment) if isinstance(data, Shots) else data
    with single_threaded_blas():
        if experiment.method == "local":
            return fit_local(records, experiment)
        return fit_smooth(records, experiment)


def check_fit_is_possible(experiment: Experiment, probes: int) -> None:
    """Refuse now what the fit would refuse after the shots are spent."""
    experiment = experiment.blinded()
    _check_something_unknown(experiment)
    rows = probes * experiment.step_count * experiment.qubits
    require_memory(200 * rows, "the records", "use fewer probes or time.steps")
    reads = np.count_nonzero(step_strengths(experiment), axis=0)
    if not reads.any():
        raise InputError('measurement: with gamma = 0 and final = "weak" nothing is measured')
    if experiment.method == "local":
        filter_window(experiment.local, experiment.step_count + 1)
        check_visible(experiment, np.flatnonzero(reads > 1).tolist())
    else:
        unknowns = len(experiment.learn) * min(experiment.step_count, DEFAULT_NODES)
        remedy = 'use fewer probes or time.steps, or the method "local"'
        require_memory(8 * 3 * unknowns * (rows + unknowns), "the fit", remedy)
    channels = experiment_channels(experiment, noisy=experiment.learns_noise)
    system = build_system(channels, tuple(f"Z{qubit}" for qubit in np.flatnonzero(reads)))
    require_memory(8 * 5 * len(system.keys) * probes, "the probes' states", "use fewer probes")


def _check_something_unknown(experiment: Experiment) -> None:
    if not experiment.unknown_terms:
        raise InputError(
            "learn: there is nothing to learn; list terms in [hamiltonian], learn.terms or "
            "learn.constant"
        )
