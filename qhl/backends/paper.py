"""Records from the data model of the paper's numerical study, which draws no shots."""

from dataclasses import replace

import numpy as np

from qhl.dynamics.simulation import exact_expectations
from qhl.errors import InputError
from qhl.model.experiment import Experiment
from qhl.model.probes import bloch_vectors
from qhl.planning.probes import choose_probes
from qhl.records.averaged import Z_AXIS, Records, records_from_grid


def paper_records(experiment: Experiment, *, noiseless: bool = False) -> Records:
    """Records from the data model of the paper's numerical study, from t = 0 on.

    Each step applies exp(−i H(t + dt/2) dt) and then the dephasing of a measurement of strength
    g = √(2Γ·dt). Each record gets Gaussian noise of variance (g² + 1)/(g²·shots), from the
    experiment's seed. Fit them with evolution = "continuous".

    Args:
        experiment: Its Hamiltonian, planted terms, probes, steps, Γ and shots are used.
        noiseless: Leave the noise out.

    Returns:
        A row for each probe, time and qubit.

    Example:
        >>> experiment = qhl.read_experiment("experiment.toml")
        >>> records = qhl.paper_records(experiment, noiseless=True)
    """
    probes = choose_probes(experiment)
    z = exact_expectations(replace(experiment, evolution="continuous"), probes, stepwise=True)
    z = np.concatenate([bloch_vectors(probes)[:, None, :, Z_AXIS], z], axis=1)
    times = np.append(0, experiment.record_times)
    if noiseless:
        return records_from_grid(probes, times, z, np.nan, np.nan)
    squared = 2 * experiment.monitoring * experiment.dt
    if not squared.all():
        raise InputError("measurement.gamma: the paper's noise model needs every qubit monitored")
    stderr = np.sqrt((squared + 1) / (squared * experiment.shots))
    noise = stderr * np.random.default_rng(experiment.seed).standard_normal(z.shape)
    return records_from_grid(probes, times, z + noise, stderr, np.nan)
