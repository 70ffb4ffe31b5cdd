"""What can be done with saved results: read them, correct what they found, and compare them."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from qhl.circuits.steps import with_step_text
from qhl.errors import InputError, shown
from qhl.estimate.inference.changes import change_p_value, seen_through, shapes_for
from qhl.files.device_files import load_device
from qhl.files.disk import StrPath, as_path, write_atomically
from qhl.files.experiment_file import experiment_text
from qhl.files.results import SUMMARY
from qhl.files.run_directory import is_run, open_run
from qhl.files.saved import SAVED, load_estimate, load_tables
from qhl.model.experiment import Experiment
from qhl.report.comparison import Change, Comparison
from qhl.result import Result
from qhl.workflow.fitting import fit_run


def read_result(folder: StrPath) -> Result:
    """The result that `run`, `collect` or `fit` saved in a folder, with no refit.

    A run directory that holds no saved result, as those of qhl 0.1, is fitted afresh.
    """
    path = as_path(folder, "folder")
    if (path / SAVED).exists():
        return Result(**load_estimate(path))
    if is_run(path):
        run = open_run(path)
        return fit_run(run, run.experiment, save=False)
    if not (path / SUMMARY).exists():
        raise InputError(f"{path}: holds no result; give the folder that run, collect or fit wrote")
    return Result(**load_tables(path))


def corrected_experiment(folder: Path) -> tuple[Experiment, Result]:
    """The experiment that applies the correction and tests it against the first intent.

    It keeps a run's physical qubits, since the errors are theirs, and whatever was planted. Its
    seed is another, so that a simulator's check does not repeat the noise.
    """
    result = read_result(folder)
    experiment, corrected = result.experiment, result.corrected_step()
    if experiment.parameters:
        raise InputError(
            f"{folder}: learned named parameters; put their errors into the pulse by hand, or take "
            "the samples that Result.corrected_step gives"
        )
    if is_run(folder):
        experiment = replace(experiment, planted=open_run(folder).experiment.planted)
    if device := load_device(folder):
        ancillas = tuple(qubit for qubit in device.ancillas if qubit is not None)
        pinned = replace(experiment.device, system=tuple(device.system), ancillas=ancillas or None)
        experiment = replace(experiment, device=pinned)
    intended, experiment = experiment.setup(), replace(experiment, seed=experiment.seed + 1)
    if experiment.step is None:
        changes = {
            "hamiltonian": corrected,
            "intent": intended.hamiltonian,
            "learn": experiment.varying_terms,
        }
    elif experiment.errors:
        changes = {"step": corrected, "intent": intended.step}
    else:
        changes = {"step": corrected}
    return with_step_text(replace(experiment, **changes)), result


def write_correction(folder: Path, out: Path) -> Result:
    experiment, result = corrected_experiment(folder)
    names = ", ".join(result.significant_terms) or "nothing, as no error is significant"
    text = (
        f"# Corrected for {names}. A run of it tests what is left.\n{experiment_text(experiment)}"
    )
    if out.exists() and not (out.is_file() and out.read_bytes() == text.encode()):
        raise InputError(f"{out}: exists already; choose another name")
    write_atomically(out, text)
    return result


def compare(a: Result | StrPath, b: Result | StrPath) -> Comparison:
    """What changed from one result to another, in the terms that both learned.

    Each term is tested for a change in its mean, at any one time, and in its waves, over the times
    that both cover. The two must come from separate data.

    Args:
        a, b: Results, or the folders that hold them.
    """
    first, second = _as_result(a, "a"), _as_result(b, "b")
    terms = tuple(term for term in first.terms if term in second.terms)
    if not terms:
        raise InputError("the two results have no learned term in common")
    coarse, fine = sorted((first, second), key=lambda result: len(result.times))
    end = min(result.valid_until or result.end for result in (first, second))
    if not len(
        times := coarse.times[
            (coarse.times <= end) & (coarse.times >= fine.times[0] - end / len(fine.times))
        ]
    ):
        raise InputError("the two results have no time in common")
    shapes, changes, values, stderr = shapes_for(len(times)), [], [], []
    for term in terms:
        before, after = (seen_through(result, term, times, shapes) for result in (first, second))
        change, error = after.values - before.values, np.hypot(before.stderr, after.stderr)
        known = all(_is_known(result, term, end) for result in (first, second))
        p_value = (
            min(1.0, len(terms) * change_p_value(change, error, len(times))) if known else None
        )
        error = error if known else np.nan * error
        changes.append(
            Change(term, float(before.values[0]), float(after.values[0]), float(error[0]), p_value)
        )
        values.append(change[1 : 1 + len(times)])
        stderr.append(error[1 : 1 + len(times)])
    return Comparison(
        terms, times, np.array(values), np.array(stderr), tuple(changes), _doubts(first, second)
    )


def _as_result(given: Result | StrPath, place: str) -> Result:
    if isinstance(given, Result):
        return given
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{place}: must be a Result or its folder, not {shown(given)}")
    return read_result(given)


def _is_known(result: Result, term: str, end: float) -> bool:
    errors = result.stderr[result.terms.index(term), result.times <= end]
    return term not in result.unidentifiable and bool(np.isfinite(errors).all())


def _doubts(first: Result, second: Result) -> tuple[str, ...]:
    doubts = [
        f"The {name} result's model does not fit its data, so a change may be that misfit."
        for name, result in (("first", first), ("second", second))
        if result.verdict == "wrong"
    ]
    places = first.physical_qubits, second.physical_qubits
    if None not in places and places[0] != places[1]:
        doubts.append("They ran on different qubits: {} and {}.".format(*places))
    if (
        first.experiment.errors
        and second.experiment.errors
        and first.experiment.dt != second.experiment.dt
    ):
        doubts.append(
            "Their steps have different lengths dt, so equal angles differ as coefficients."
        )
    if alone := sorted(set(first.terms) ^ set(second.terms)):
        doubts.append(f"Only one of them learned {', '.join(alone)}.")
    return tuple(doubts)
