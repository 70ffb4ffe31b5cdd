"""From the arguments of a command to the experiment that they ask for."""

import os
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from qhl.circuits.step_text import with_step_text
from qhl.errors import InputError, located, shown
from qhl.estimate.methods import check_fit_is_possible
from qhl.files.disk import StrPath
from qhl.files.experiment_file import read_experiment
from qhl.files.resuming import Request
from qhl.files.run_directory import is_run, open_run
from qhl.model.experiment import Experiment, check_runnable
from qhl.model.options import ProbeDesign
from qhl.planning.probes import choose_probes, with_probes


def as_experiment(experiment: Experiment | StrPath, **overrides: Any) -> Experiment:
    """The experiment itself or the one in a file, with every override that is not None."""
    if not isinstance(experiment, Experiment):
        if not isinstance(experiment, str | os.PathLike):
            raise InputError(
                f"experiment: must be an Experiment or a path, not {shown(experiment)}"
            )
        experiment = read_experiment(experiment)
    overrides = {name: value for name, value in overrides.items() if value is not None}
    try:
        return replace(experiment, **overrides) if overrides else experiment
    except InputError as error:  # the argument is at fault, not the file's key
        raise InputError(str(error).removeprefix("run.")) from None


def in_file_of(experiment: Experiment | StrPath) -> AbstractContextManager[None]:
    """Name the experiment's file, if it came from one, in any InputError raised inside."""
    return nullcontext() if isinstance(experiment, Experiment) else located(experiment)


def run_request(
    experiment: Experiment | StrPath,
    folder: Path | None,
    sampler: Any,
    noise_model: Any,
    **overrides: Any,
) -> Request:
    """With the overrides, the probes chosen, and checked so that no shot is taken in vain."""
    chosen = as_experiment(experiment, **overrides)
    if _is_on_ibm(sampler):
        chosen = replace(chosen, backend=sampler.backend().name)
        if chosen.planted:
            raise InputError("planted: is for simulators only, and this sampler runs on a device")
    elif sampler is not None and chosen.on_device:
        chosen = replace(chosen, backend="aer")  # the sampler takes the backend's place
    if chosen.learn_noise is None and (sampler is not None or noise_model is not None):
        chosen = replace(chosen, learn_noise=True)
    design = asdict(chosen.probes) if isinstance(chosen.probes, ProbeDesign) else None
    if design and folder is not None and is_run(folder):
        # Another version of qhl or NumPy might choose other probes, and so refuse to resume.
        stored = open_run(folder)
        if (stored.manifest.probe_design, stored.experiment.qubits) == (design, chosen.qubits):
            chosen = replace(chosen, probes=stored.experiment.probes)
    stored_step = open_run(folder).experiment.step if folder and is_run(folder) else None
    with in_file_of(experiment):
        check_runnable(chosen)
        if chosen.efficiency is not None:
            raise InputError("measurement.efficiency: is for voltage traces; use simulate and fit")
        chosen = with_probes(with_step_text(chosen, stored_step))
        check_fit_is_possible(chosen.setup(), len(choose_probes(chosen)), chosen.shots)
    return Request(chosen, design)


def _is_on_ibm(sampler: Any) -> bool:
    if not any(base.__module__.startswith("qiskit_ibm_runtime") for base in type(sampler).__mro__):
        return False
    from qhl.backends.ibm import is_ibm

    return is_ibm(sampler.backend())
