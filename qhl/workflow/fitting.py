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

from qhl.circuits.steps import with_step_text
from qhl.errors import InputError, counted
from qhl.estimate.fit import estimate
from qhl.estimate.methods import check_something_unknown
from qhl.files.batches import load_data
from qhl.files.data import read_data
from qhl.files.disk import StrPath, as_path, locked, write_atomically
from qhl.files.experiment_file import experiment_document
from qhl.files.results import check_results_folder, fingerprints
from qhl.files.resuming import check_same_measurement, first_change
from qhl.files.run_directory import Run, open_run, package_versions
from qhl.files.tables import records_text
from qhl.machine import using
from qhl.model.experiment import Experiment
from qhl.model.noise import Noise
from qhl.records.averaged import Records
from qhl.records.averaging import average_shots
from qhl.records.shots import Shots
from qhl.result import Result, write_result
from qhl.workflow.examining import examine_run
from qhl.workflow.requests import as_experiment, in_file_of


def fit(
    data: Any,
    experiment: Experiment | StrPath | None = None,
    *,
    method: str | None = None,
    add_terms: bool | None = None,
    out: StrPath | None = None,
    executor: Executor | None = None,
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
    with using(executor):
        if run and out is not None and out.resolve() == run.folder.resolve():
            if changed := first_change(run.experiment, _as_it_ran(run, chosen)):
                raise InputError(
                    f"{out}: holds another experiment ({changed} differs); choose another folder"
                )
            with locked(run.folder):
                return fit_run(run, chosen, save=True)
        with _remarks() as remarks:
            loaded = load_data(run) if run else read_data(data, chosen)
        if out is not None:
            check_results_folder(out, _digests(loaded, chosen))
        if run:
            result = fit_run(run, chosen, save=False)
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


def fit_run(
    run: Run, experiment: Experiment, *, save: bool, problems: Sequence[str] = ()
) -> Result:
    """Fit what a run directory holds. To `save` into it, the caller must hold its lock."""
    data = load_data(run)
    check_same_measurement(run.experiment, experiment)
    if save:
        write_atomically(run.folder / "records.csv", records_text(average_shots(data, experiment)))
    origin = {"data": describe_source(run.manifest.source), "run started": run.manifest.created}
    findings = examine_run(run, experiment)
    if (
        experiment.learn_noise is None and not experiment.learn_rates
    ):  # the run's backend decides, not the refit's
        experiment = replace(experiment, learn_noise=run.experiment.learns_noise)
    result = fit_data(data, experiment, origin | findings.provenance, findings.noise)
    if experiment_document(run.experiment).get("hamiltonian") != experiment_document(
        experiment
    ).get("hamiltonian"):
        problems = [*problems, "the fit's [hamiltonian] is not the one that the run programmed"]
    sentences = [f"{problem[0].upper()}{problem[1:]}." for problem in problems]
    result = replace(
        result,
        warnings=(*result.warnings, *findings.warnings, *sentences),
        physical_qubits=findings.physical_qubits,
    )
    if save:
        write_result(run.folder, result)
    return result


def describe_source(source: str) -> str:
    simulated = source.startswith(("aer", "model")) or "fake_" in source
    return f"simulated ({source})" if simulated else source


def fit_data(
    data: Records | Shots,
    experiment: Experiment,
    origin: dict[str, str],
    noise: Noise | None = None,
) -> Result:
    found = estimate(data, experiment, noise)
    size = f"{data.total:,} shots" if isinstance(data, Shots) else f"{len(data):,} records"
    provenance = origin | {
        "size": f"{size} of {counted(len(data.probes), 'probe')}",
        "method": found.method,
        "fitted": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": ", ".join(f"{name} {version}" for name, version in package_versions().items()),
    }
    return Result(**vars(found), provenance=provenance, fingerprints=_digests(data, experiment))


def _digests(data: Records | Shots, experiment: Experiment) -> dict[str, str]:
    return fingerprints(experiment, average_shots(data, experiment))


def _as_it_ran(run: Run, experiment: Experiment) -> Experiment:
    """The experiment with what the run filled in, or was told by flags."""
    names = ["probes", "backend", "seed", "step"] + ["learn_noise"] * (
        experiment.learn_noise is None
    )
    return replace(experiment, **{name: getattr(run.experiment, name) for name in names})
