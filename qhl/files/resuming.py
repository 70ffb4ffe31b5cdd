"""What a folder would hold after a request: a new run, its own with more shots, or a refusal."""

import re
from dataclasses import replace
from datetime import UTC, datetime
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

from qhl.errors import InputError, shown
from qhl.files.experiment_file import experiment_document, experiment_text
from qhl.files.run_directory import EXPERIMENT, Manifest, Run, is_run, open_run, package_versions
from qhl.model.experiment import Experiment
from qhl.model.terms import commute

_MAX_BATCHES = 1000
_HANDLING = ("execution", "shots_per_job", "account")


class Request(NamedTuple):
    """An experiment with its probes listed, and the design that chose them, if one did."""

    experiment: Experiment
    probe_design: dict[str, Any] | None = None


def new_run(folder: Path, request: Request, source: str, batch_size: int | None) -> Run:
    created = datetime.now(UTC).isoformat(timespec="seconds")
    batches = split_shots(request.experiment.shots, batch_size)
    manifest = Manifest(source, batches, created, package_versions(), request.probe_design)
    return Run(folder, request.experiment, manifest)


def plan_run(folder: Path, request: Request, source: str, batch_size: int | None) -> Run:
    """The run that the folder would hold: a new one, or its own with any further shots added.
    Nothing is written, and a folder that holds another experiment is refused."""
    experiment = request.experiment
    if not is_run(folder):
        _check_unused(folder, experiment)
        return new_run(folder, request, source, batch_size)
    stored = open_run(folder)
    if stored.manifest.format == 1 and experiment.device.echo is False:  # as its circuits are
        experiment = replace(experiment, device=replace(experiment.device, echo=None))
    changed = first_change(stored.experiment, experiment)
    if changed or source != stored.manifest.source:
        advice = "choose another output folder"
        if changed.startswith("learn"):
            advice = "to fit its shots differently, use qhl fit with --experiment"
        cause = f"{changed} differs" if changed else f"it ran on {stored.manifest.source}"
        raise InputError(f"{folder}: holds another experiment ({cause}); {advice}")
    # A duplicate job that ran anyway has added shots that nobody asked for.
    more = max(0, experiment.shots - sum(stored.manifest.batches))
    if experiment.shots < stored.experiment.shots:
        raise InputError(
            f"{folder}: holds another experiment, with {stored.experiment.shots:,} shots per "
            f"probe; to go on with it, give --shots {stored.experiment.shots} or more"
        )
    if more and stored.manifest.format == 1 and _ran_otherwise(stored.experiment):
        raise InputError(
            f"{folder}: qhl 0.1 did not run this step as it is written (it dropped id, and sorted "
            "a gate's arguments), so new shots would not match the old; start a new run"
        )
    batches = stored.manifest.batches + split_shots(more, batch_size)
    return Run(folder, experiment, replace(stored.manifest, batches=batches))


def _ran_otherwise(experiment: Experiment) -> bool:
    step = experiment.step or ()
    text = re.sub(r"//.*", "", step if isinstance(step, str) else "\n".join(step))
    lists = [re.findall(r"\w+", names) for names in re.findall(r"\bgate\s+\w+\s*\(([^)]*)\)", text)]
    return any(names != sorted(names) for names in lists) or bool(re.search(r"\bid\s", text))


def split_shots(shots: int, size: int | None) -> tuple[int, ...]:
    size = max(size or shots, -(-shots // _MAX_BATCHES), 1)
    return tuple(min(size, shots - start) for start in range(0, shots, size))


def first_change(old: Experiment, new: Experiment) -> str:
    """The first setting that differs, other than those that a run may change as it goes."""
    new = replace(
        new,
        shots=old.shots,
        method=old.method,
        local=old.local,
        budget=old.budget,
        add_terms=old.add_terms,
    )
    handling = {name: getattr(old.device, name) for name in _HANDLING}
    new = replace(new, device=replace(new.device, **handling))
    before, after = experiment_document(old), experiment_document(new)
    for section in dict.fromkeys([*before, *after]):
        first, second = before.get(section), after.get(section)
        if section == "probes" and old.seed != new.seed:
            continue
        if isinstance(first, dict) and isinstance(second, dict):
            for key in dict.fromkeys([*first, *second]):
                if first.get(key) != second.get(key):
                    return f"{section}.{key}"
        if first != second:
            return section
    return "the order of the terms" if old.terms != new.terms else ""


def check_same_measurement(ran: Experiment, given: Experiment) -> None:
    """A run's shots can be fitted with other terms, but they were taken in one way only."""
    old, new = _measurement(ran), _measurement(given)
    for place in (place for place in old if old[place] != new[place]):
        raise InputError(
            f"{place}: is {shown(new[place])}, but the run was made with {shown(old[place])}"
        )
    if ran.step is not None or "continuous" in (ran.evolution, given.evolution):
        return
    rank = {term: index for index, term in enumerate(ran.hamiltonian)}
    for first, second in combinations([term for term in given.terms if term in rank], 2):
        if rank[first] > rank[second] and not commute(first, second):
            raise InputError(
                f"hamiltonian: {first!r} comes before {second!r}, but the run's Trotter steps "
                "applied them the other way round; list the terms in the run's order"
            )


def _measurement(experiment: Experiment) -> dict[str, Any]:
    return {
        "qubits": experiment.qubits,
        "time.steps": experiment.steps,
        "time.duration": experiment.duration,
        "measurement.mode": experiment.mode,
        "measurement.final": experiment.final,
        "measurement.bases": experiment.bases,
        "measurement.gamma": experiment.monitoring.tolist(),
    }


def _check_unused(folder: Path, experiment: Experiment) -> None:
    for name in (
        "shots",
        "jobs",
        "device.json",
        "records.csv",
        "coefficients.csv",
        "summary.json",
        "report.html",
    ):
        if (folder / name).exists():
            raise InputError(
                f"{folder}: holds another experiment's {name}; choose another output folder"
            )
    # A crash between the first two writes leaves our own copy behind.
    copy = folder / EXPERIMENT
    if copy.exists() and copy.read_bytes() != experiment_text(experiment).encode():
        raise InputError(
            f"{folder}: a run would overwrite its {EXPERIMENT}; choose another output folder"
        )
