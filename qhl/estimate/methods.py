"""The choice between the estimators."""

from dataclasses import replace

import numpy as np

from qhl.dynamics.channels import experiment_channels
from qhl.dynamics.patches import MAX_ROWS, built, forget_patches
from qhl.dynamics.truncation import make_ladder
from qhl.errors import InputError
from qhl.estimate.estimate import Estimate
from qhl.estimate.local import fit_local
from qhl.estimate.local_series import filter_window
from qhl.estimate.local_steps import check_visible
from qhl.estimate.parameters import DEFAULT_NODES
from qhl.estimate.smooth import fit_smooth
from qhl.estimate.trajectory import fit_trajectory, obstacle, reluctance
from qhl.machine import require_memory, single_threaded_blas
from qhl.model.ensembles import random_probes
from qhl.model.experiment import Experiment
from qhl.model.measurement import step_strengths
from qhl.model.noise import NoisePrior
from qhl.records.averaged import Records
from qhl.records.averaging import average_shots
from qhl.records.shots import Shots

_MOST_ADDED = 10
_MOST_NODES = 300
_MOST_COEFFICIENTS = 1500


def estimate(
    data: Records | Shots, experiment: Experiment, noise: NoisePrior | None = None
) -> Estimate:
    """Fit by the experiment's method. This is the one door to the estimators, and what was
    planted does not pass it."""
    experiment = experiment.blinded()
    try:
        with single_threaded_blas():
            found, added = _fit(data, experiment, noise), list[str]()
            while experiment.add_terms and found.suggested_terms and len(added) < _MOST_ADDED:
                added.append(found.suggested_terms[0])
                experiment = _with_term(experiment, added[-1], found.suggested_as_functions)
                found = _fit(data, experiment, noise)
    finally:
        forget_patches()
    if not added:
        return found
    note = f"Added to the model: {', '.join(added)}. The data chose them, so their p is too small."
    return replace(found, notes=(note, *found.notes))


def _with_term(experiment: Experiment, term: str, functions: tuple[str, ...]) -> Experiment:
    # Naming every term keeps the Trotter order, whichever list a term moves to.
    order = dict.fromkeys(experiment.terms, 0.0) if term in experiment.constant else {}
    hamiltonian = {**order, **experiment.hamiltonian}
    kept = replace(experiment, hamiltonian=hamiltonian, learn=experiment.varying_terms)
    if term not in functions:
        return replace(kept, constant=(*experiment.constant, term))
    constant = tuple(other for other in experiment.constant if other != term)
    return replace(kept, learn=(*experiment.varying_terms, term), constant=constant)


def _fit(data: Records | Shots, experiment: Experiment, noise: NoisePrior | None) -> Estimate:
    records = average_shots(data, experiment)
    sized = replace(experiment, learn_noise=True) if noise else experiment  # noise, fixed or not
    method, reason = choose_method(sized, data.total if isinstance(data, Shots) else None)
    if method == "local":
        return fit_local(records, experiment)

    def fit(nodes: int) -> Estimate:
        if method == "trajectory" and isinstance(data, Shots):
            return fit_trajectory(data, records, experiment, nodes, noise)
        return fit_smooth(records, experiment, nodes, noise)

    found = fit(DEFAULT_NODES)
    finer = min(_MOST_NODES, _MOST_COEFFICIENTS // max(len(experiment.varying_terms), 1))
    if found.rejected and experiment.varying_terms and min(len(found.times), finer) > DEFAULT_NODES:
        second = fit(finer)  # a pulse may have been too short for the splines
        found = found if second.rejected else second
    return replace(found, notes=(reason, *found.notes)) if reason else found


def choose_method(experiment: Experiment, shots: int | None) -> tuple[str, str]:
    """The method for this many single shots, or for averaged records, and why if it is smooth."""
    if experiment.method not in (None, "trajectory"):
        return str(experiment.method), ""
    check = obstacle if experiment.method else reluctance
    reason = "the data has no single shots" if shots is None else check(experiment, shots)
    if reason is None:
        return "trajectory", ""
    if experiment.method:
        raise InputError(f"run.method: trajectory cannot be used, because {reason}; use smooth")
    return "smooth", f"Chose smooth over trajectory, because {reason}."


def check_fit_is_possible(experiment: Experiment, probes: int) -> None:
    """Refuse now what the fit would refuse after the shots are spent."""
    experiment = experiment.blinded()
    check_something_unknown(experiment)
    rows = probes * experiment.step_count * experiment.qubits
    require_memory(200 * rows, "the records", "use fewer probes or time.steps")
    reads = np.count_nonzero(step_strengths(experiment), axis=0)
    if not reads.any():
        raise InputError('measurement: with gamma = 0 and final = "weak" nothing is measured')
    method, _ = choose_method(experiment, probes * experiment.shots)
    if method == "trajectory":
        return
    if method == "local":
        filter_window(experiment.local, experiment.step_count + 1)
        check_visible(experiment, np.flatnonzero(reads > 1).tolist())
    channels = experiment_channels(experiment, noisy=experiment.learns_noise)
    observables = tuple(f"Z{qubit}" for qubit in np.flatnonzero(reads))
    ladder = make_ladder(channels, observables, random_probes(experiment.qubits, 1, 0))
    if not ladder.always_exact and not ladder.affords(ladder.smallest, MAX_ROWS // 4):
        built(ladder.patches(None)[0])
    if method == "smooth" and experiment.evolution != "continuous":  # dense ones are binned
        each = min(experiment.step_count, DEFAULT_NODES)
        # With patches, a record depends on a few dozen terms however many there are.
        width = each * min(len(experiment.varying_terms), 60)
        together = rows if ladder.always_exact else rows // len(observables)
        size = 8 * 3 * width * (together + 3 * each * len(experiment.varying_terms))
        require_memory(size, "the fit", 'use fewer probes or time.steps, or the method "local"')


def check_something_unknown(experiment: Experiment) -> None:
    if not experiment.unknown_terms:
        raise InputError(
            "learn: there is nothing to learn; list terms in [hamiltonian], learn.terms or "
            "learn.constant"
        )
