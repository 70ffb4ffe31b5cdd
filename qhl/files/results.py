"""coefficients.csv and summary.json."""

import hashlib
import json
import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from qhl.errors import InputError
from qhl.estimate.estimate import Estimate
from qhl.files.disk import check_folder, read_json, write_atomically, write_json
from qhl.files.experiment_file import experiment_document
from qhl.files.run_directory import is_run, package_versions
from qhl.files.tables import csv_text
from qhl.model.chip_map import spell_qubits
from qhl.model.experiment import Experiment
from qhl.records.averaged import Records
from qhl.records.residuals import misfits

COEFFICIENTS, SUMMARY, REPORT = "coefficients.csv", "summary.json", "report.html"
CHIP = "chip.csv"


def fingerprints(experiment: Experiment, records: Records) -> dict[str, str]:
    """Digests by which a later fit recognises its own output folder."""
    document = experiment_document(replace(experiment.blinded(), learn_noise=None))
    physics = [
        document.get(key) for key in ("qubits", "hamiltonian", "learn", "time", "measurement")
    ]
    physics += [document[key] for key in ("parameters", "intent", "settings") if key in document]
    contents = {"experiment": json.dumps(physics).encode(), "data": np.sort(records.z).tobytes()}
    return {name: hashlib.sha256(content).hexdigest()[:16] for name, content in contents.items()}


def check_results_folder(folder: Path, digests: dict[str, str]) -> None:
    """Results may replace those of the same experiment or the same data, and nothing else."""
    check_folder(folder)
    if not is_run(folder) and not any(
        (folder / n).exists() for n in (COEFFICIENTS, SUMMARY, REPORT)
    ):
        return
    try:
        stored = read_json(folder / SUMMARY).get("fingerprints")
    except InputError:
        stored = None
    same = [isinstance(stored, dict) and stored.get(key) == digests[key] for key in digests]
    if not (same[1] if is_run(folder) else any(same)):
        raise InputError(f"{folder}: holds another experiment; choose another output folder")


def coefficient_rows(estimate: Estimate) -> list[tuple[float, str, float, float]]:
    return [
        (time, term, value, error)
        for term, values, errors in zip(
            estimate.terms, estimate.values, estimate.stderr, strict=True
        )
        for time, value, error in zip(
            estimate.times.tolist(), values.tolist(), errors.tolist(), strict=True
        )
    ]


def write_tables(folder: Path, estimate: Estimate, digests: dict[str, str]) -> None:
    summary = _summary(estimate) | {"fingerprints": digests, "versions": package_versions()}
    summary["residuals"] = {
        f"by_{name}": {str(key): value for key, value in means.items()}
        for name, means in misfits(estimate.records, estimate.fitted).items()
    }
    if estimate.chip:
        summary["left_out"] = estimate.chip.document()["left_out"]
        summary["patches"] = list(map(_summary, estimate.patches))
    # The summary goes first: it is what marks the folder as ours.
    write_json(folder / SUMMARY, _without_nan(summary))
    header = ("time", "term", "value", "stderr")
    write_atomically(folder / COEFFICIENTS, csv_text(header, coefficient_rows(estimate)))
    if estimate.chip:
        rows = [
            (spell_qubits(patch.physical_qubits), *row)
            for patch in estimate.patches
            for row in coefficient_rows(patch)
        ]
        write_atomically(folder / CHIP, csv_text(("qubits", *header), rows))


def _summary(estimate: Estimate) -> dict[str, Any]:
    return {
        "method": estimate.method,
        "fits": estimate.fits,
        "verdict": estimate.verdict,
        "misfit": estimate.misfit,
        "causes": estimate.causes,
        "test": estimate.test,
        "converged": estimate.converged,
        "p_value": estimate.p_value,
        "chi2_per_dof": estimate.chi2_per_dof,
        "significant_terms": estimate.significant_terms,
        "unidentifiable": estimate.unidentifiable,
        "suggested_terms": estimate.suggested_terms,
        "warnings": estimate.warnings,
        "notes": estimate.notes,
        "differences": [
            asdict(entry) | {"difference": entry.difference, "significant": entry.significant}
            for entry in estimate.differences
        ],
        "parameters": {name: asdict(entry) for name, entry in estimate.parameters.items()},
        "rates": {
            name: {
                "times": estimate.times.tolist(),
                "values": rate.values.tolist(),
                "stderr": rate.stderr.tolist(),
            }
            for name, rate in estimate.rates.items()
        },
        "noise": [asdict(entry) for entry in estimate.noise],
        "physical_qubits": estimate.physical_qubits,
        "infidelity": estimate.infidelity and asdict(estimate.infidelity),
        "angles": estimate.angles if estimate.experiment.errors else None,
        "unit": estimate.experiment.unit,
        "frequencies": estimate.frequencies,
        "settings": dict(estimate.experiment.settings),
        "time_offset": estimate.time_offset,
        "valid_until": estimate.valid_until,
    }


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
