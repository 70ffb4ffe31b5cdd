"""What can be done with saved results: read them, and correct what they found."""

from dataclasses import replace
from pathlib import Path

from qhl.circuits.step_text import with_step_text
from qhl.errors import InputError
from qhl.files.device_files import load_device
from qhl.files.disk import StrPath, as_path, write_atomically
from qhl.files.experiment_file import experiment_text
from qhl.files.results import SUMMARY
from qhl.files.run_directory import is_run, open_run
from qhl.files.saved import SAVED, load_estimate, load_tables
from qhl.model.copies import as_planted_on
from qhl.model.experiment import Experiment
from qhl.result import Result
from qhl.workflow.fitting import fit_run


def read_result(folder: StrPath) -> Result:
    """The result that `run`, `collect` or `fit` saved in a folder, with no refit.

    A run directory that holds no saved result, as those of qhl 0.1, is fitted afresh.

    Args:
        folder: A run directory, or the `out` of a fit.

    Returns:
        The Result.

    Example:
        >>> _ = qhl.run("experiment.toml", "run")
        >>> qhl.read_result("run").terms[0]
        'X0'
    """
    path = as_path(folder, "folder")
    if (path / SAVED).exists():
        saved = load_estimate(path)
        return replace(Result(**saved), patches=tuple(Result(**own) for own in saved["patches"]))
    if is_run(path):
        run = open_run(path)
        return fit_run(run, run.experiment, save=False)
    if not (path / SUMMARY).exists():
        raise InputError(f"{path}: holds no result; give the folder that run, collect or fit wrote")
    return Result(**load_tables(path))


def corrected_experiment(folder: Path, qubits: str | None = None) -> tuple[Experiment, Result]:
    """The experiment that applies the correction and tests it against the first intent.

    It keeps a run's physical qubits, since the errors are theirs, and whatever was planted. Its
    seed is another, so that a simulator's check does not repeat the noise. Of a tiled run it takes
    the patch on these `qubits`, or else the worst.
    """
    result = read_result(folder)
    result = result.patch(qubits) if qubits else next(iter(result.patches), result)
    experiment, corrected = result.experiment, result.corrected_step()
    if experiment.parameters:
        raise InputError(
            f"{folder}: learned named parameters; put their errors into the pulse by hand, or take "
            "the samples that Result.corrected_step gives"
        )
    if is_run(folder):
        ran = as_planted_on(open_run(folder).experiment, result.physical_qubits or ())
        experiment = replace(experiment, planted=ran.planted)
    if device := load_device(folder):
        device = next((p for p in device.patches if (*p.system,) == result.physical_qubits), device)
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


def write_correction(folder: Path, out: Path, qubits: str | None = None) -> Result:
    experiment, result = corrected_experiment(folder, qubits)
    names = ", ".join(result.significant_terms) or "nothing, as no error is significant"
    text = (
        f"# Corrected for {names}. A run of it tests what is left.\n{experiment_text(experiment)}"
    )
    if out.exists() and not (out.is_file() and out.read_bytes() == text.encode()):
        raise InputError(f"{out}: exists already; choose another name")
    write_atomically(out, text)
    return result
