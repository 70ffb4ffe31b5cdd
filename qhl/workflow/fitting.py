"""From data to a result."""

import logging
import os
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from qhl.circuits.step_text import with_step_text
from qhl.errors import InputError, counted
from qhl.estimate.estimate import Estimate
from qhl.estimate.fit import estimate
from qhl.estimate.methods import check_something_unknown
from qhl.files.batches import joined_batches, load_batches
from qhl.files.data import read_data
from qhl.files.device_files import load_device
from qhl.files.disk import StrPath, as_path, locked, write_atomically
from qhl.files.experiment_file import experiment_document
from qhl.files.job_files import load_attempts
from qhl.files.results import check_results_folder, fingerprints
from qhl.files.resuming import check_same_measurement, first_change
from qhl.files.run_directory import Run, open_run, package_versions
from qhl.files.tables import records_text
from qhl.machine import using
from qhl.model.chip_map import spell_qubits
from qhl.model.experiment import Experiment
from qhl.model.noise import Noise
from qhl.progress import showing
from qhl.records.averaged import Records
from qhl.records.averaging import Measured, average_shots
from qhl.records.shots import Shots
from qhl.result import Result, write_result
from qhl.workflow.examining import fit_examined
from qhl.workflow.patches import fit_patches, on_patch
from qhl.workflow.requests import as_experiment, in_file_of


def fit(
    data: Any,
    experiment: Experiment | StrPath | None = None,
    *,
    method: str | None = None,
    add_terms: bool | None = None,
    out: StrPath | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Result:
    """Reconstruct H(t) from data.

    Args:
        data: Anything that `read_data` takes: a run directory, a data file, or data in Python.
            Give a device's run as its directory, since only that brings the calibration.
        experiment: How the data was taken and what to learn. A run directory brings its own.
        method: "local", "smooth" or "trajectory". By default the best that the data allows.
        add_terms: Add the terms that the model seems to lack, one by one, until it fits.
        out: A folder for coefficients.csv, summary.json and report.html.
        executor: Runs the heavy work, in place of this machine's threads.
        progress: Show the stage of a long fit. By default it is on a terminal or in a notebook.

    Returns:
        The reconstruction, whose `values` and `stderr` have the shape (term, time).

    Example:
        >>> shots = qhl.simulate("experiment.toml")
        >>> qhl.fit(shots, "experiment.toml").values.shape
        (7, 20)
    """
    path = as_path(data, "data") if isinstance(data, str | os.PathLike) else None
    out = None if out is None else as_path(out, "out")
    run = open_run(path) if path and path.is_dir() else None
    experiment = experiment or (run.experiment if run else None)
    if experiment is None:
        raise InputError(
            "experiment: is needed to fit data; pass it, or its file with --experiment"
        )
    chosen = as_experiment(experiment, method=method, add_terms=add_terms)
    with in_file_of(experiment):
        if chosen.step is not None:
            chosen = with_step_text(chosen)
        check_something_unknown(chosen)
    with using(executor), showing(progress):
        if run and out is not None and out.resolve() == run.folder.resolve():
            if changed := first_change(run.experiment, _as_it_ran(run, chosen)):
                raise InputError(
                    f"{out}: holds another experiment ({changed} differs); choose another folder"
                )
            with locked(run.folder):
                return fit_run(run, chosen, save=True)
        with _remarks() as remarks:
            loaded = _first_data(run) if run else read_data(data, chosen)
        if out is not None:
            check_results_folder(out, _digests(loaded, chosen))
        if run:
            result = fit_run(run, chosen, save=False)
        elif chosen.device.tile:
            raise InputError("device.tile: is for a run directory; a data file holds one system")
        else:
            result = fit_data(loaded, chosen, {"data": path.name if path else "given in Python"})
    result = replace(result, warnings=(*result.warnings, *dict.fromkeys(remarks)))
    if out is not None:
        result.save(out)
    return result


@contextmanager
def _remarks() -> Iterator[list[str]]:
    """Collect what the readers say they skipped, so that it stays with the result."""
    said: list[str] = []
    thread = threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        if threading.get_ident() != thread:  # another fit's
            return True
        said.append(record.getMessage())
        return False

    logger = logging.getLogger("qhl.reading")
    logger.addFilter(keep)
    try:
        yield said
    finally:
        logger.removeFilter(keep)


@showing(None)
def fit_run(
    run: Run, experiment: Experiment, *, save: bool, problems: Sequence[str] = ()
) -> Result:
    """Fit what a run directory holds. To `save` into it, the caller must hold its lock."""
    device = load_device(run.folder)
    each = load_batches(run, device)
    check_same_measurement(run.experiment, experiment)
    data = [joined_batches(batches, run.shots_done, run.experiment) for batches in each]
    if save:
        names = [spell_qubits(tuple(own.system)) for own in device.patches] if device else []
        measured = [on_patch(experiment, own) for own in device.patches] if device else []
        table = records_text(*map(average_shots, data, measured or [experiment]), patches=names)
        write_atomically(run.folder / "records.csv", table)
    if experiment.learn_noise is None and not experiment.learn_rates:  # as on the run's backend
        experiment = replace(experiment, learn_noise=run.experiment.learns_noise)
    origin = {"data": describe_source(run.manifest.source), "run started": run.manifest.created}
    origin["seed"] = str(run.experiment.seed)
    if ids := [attempt.id for index in run.done for attempt in load_attempts(run, index)[-1:]]:
        origin["jobs"] = ", ".join(map(str, ids))
    if device and device.chip:
        found = fit_patches(
            list(zip(data, each, device.patches, strict=True)), experiment, device.chip
        )
        result = _as_result(found, data[0], experiment, origin)
    else:
        found, provenance = fit_examined(experiment, 1, (data[0], each[0], device))
        result = _as_result(found, data[0], experiment, origin | provenance)
    if run.pending:
        used = f"{len(run.done)} of {len(run.manifest.batches)} batches"
        problems = [f"the run is not complete: this fit uses {used}", *problems]
    programmed = (experiment_document(e).get("hamiltonian") for e in (run.experiment, experiment))
    if next(programmed) != next(programmed):
        problems = [*problems, "the fit's [hamiltonian] is not the one that the run programmed"]
    sentences = [f"{problem[0].upper()}{problem[1:]}." for problem in problems]
    result = replace(result, warnings=(*result.warnings, *sentences))
    if save:
        write_result(run.folder, result)
    return result


def _first_data(run: Run) -> Shots | Records:
    """In a tiled run the first patch's, by which its results are recognised."""
    batches = load_batches(run, load_device(run.folder))[0]
    return joined_batches(batches, run.shots_done, run.experiment)


def describe_source(source: str) -> str:
    simulated = source.startswith(("aer", "model")) or "fake_" in source
    return f"simulated ({source})" if simulated else source


def fit_data(
    data: Measured,
    experiment: Experiment,
    origin: dict[str, str],
    noise: Noise | None = None,
) -> Result:
    return _as_result(estimate(data, experiment, noise), data, experiment, origin)


def _as_result(
    found: Estimate, data: Measured, experiment: Experiment, origin: dict[str, str]
) -> Result:
    size = f"{len(data):,} records" if isinstance(data, Records) else f"{data.total:,} shots"
    provenance = origin | {
        "size": f"{size} of {counted(len(data.probes), 'probe')}" + " a patch" * bool(found.chip),
        "method": found.method,
        "fitted": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": ", ".join(f"{name} {version}" for name, version in package_versions().items()),
    }
    patches = tuple(Result(**vars(patch), provenance=provenance) for patch in found.patches)
    whole = Result(**vars(found), provenance=provenance, fingerprints=_digests(data, experiment))
    return replace(whole, patches=patches)


def _digests(data: Measured, experiment: Experiment) -> dict[str, str]:
    return fingerprints(experiment, average_shots(data, experiment))


def _as_it_ran(run: Run, experiment: Experiment) -> Experiment:
    """The experiment with what the run filled in, or was told by flags."""
    names = ["probes", "backend", "seed", "step"] + ["learn_noise"] * (
        experiment.learn_noise is None
    )
    return replace(experiment, **{name: getattr(run.experiment, name) for name in names})
