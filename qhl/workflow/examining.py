"""The fit of one system of a run, with what its batches say of calibration and drift."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qhl.backends.source import Batch
from qhl.estimate.estimate import Estimate
from qhl.estimate.fit import estimate
from qhl.files.device_files import DeviceRecord
from qhl.model.experiment import Experiment
from qhl.model.noise import Noise, on
from qhl.records.averaged import Records
from qhl.records.calibration import measured_noise
from qhl.records.drift import drift_p_value
from qhl.records.expectations import noise_prior, unseparated
from qhl.records.shots import Shots

_DRIFT = 1e-3

Taken = tuple[Shots | Records, Sequence[Batch], DeviceRecord | None]


class Findings(NamedTuple):
    noise: Noise | None
    provenance: dict[str, str]
    warnings: list[str]
    physical_qubits: tuple[int, ...] | None = None
    unseparated: Sequence[str] = ()


def fit_examined(
    experiment: Experiment, patches: int, taken: Taken
) -> tuple[Estimate, dict[str, str]]:
    """Also returns lines of provenance."""
    data, batches, device = taken
    noise, provenance, warnings, physical, mixed = examine(batches, device, experiment, patches)
    found = estimate(data, experiment, noise, patches)
    if shown := [term for term in mixed if term in (*found.terms, *found.suggested_terms)]:
        warnings.append(
            f"The run has neither an echo nor a calibration for {', '.join(shown[:8])}, so what is "
            "learned there includes the detuning and ZZ that act while the ancillas are read."
        )
    found = replace(found, warnings=(*found.warnings, *warnings), physical_qubits=physical)
    return found, provenance


def examine(
    batches: Sequence[Batch], device: DeviceRecord | None, fitted: Experiment, patches: int = 1
) -> Findings:
    """`fitted` says what is to be learned. The test of drift is corrected for all `patches`."""
    if device is None:
        return Findings(None, {}, [])
    provenance = {"physical qubits": f"system {device.system}, ancillas {device.ancillas}"}
    listed = [device.calibration.get("qubits", {}).get(str(q), {}) for q in device.system]
    for name in ("t1", "t2"):
        if any(seconds := [qubit.get(name) for qubit in listed]):
            cells = (f"{1e6 * time:.0f}" if time else "unknown" for time in seconds)
            provenance[f"published {name.upper()}, µs"] = ", ".join(cells)
    parts = [batch.calibration for batch in batches if batch.calibration is not None]
    published, measured, warnings = device.published_noise, {}, []
    if parts:
        measured = measured_noise(np.concatenate(parts, axis=1), fitted, device.circuits, published)
    prior = noise_prior(published, measured, fitted, device.circuits)
    if any(ancilla is not None for ancilla in device.ancillas):
        provenance["echo during readout"] = "yes" if device.echo else "no"
    monitored = [q for q, ancilla in enumerate(device.ancillas) if ancilla is not None]
    if measured and monitored:
        losses = (measured[on("weak_loss", qubit)] for qubit in monitored)
        provenance["calibrated ancilla gains"] = ", ".join(
            f"{1 - loss:.2f} ± {error:.2f}" for loss, error in losses
        )
    if len(batches) > 1:
        p_value, qubit = drift_p_value([b.data for b in batches if isinstance(b.data, Shots)])
        provenance["drift between jobs"] = f"p = {p_value:.2g}"
        if patches * p_value < _DRIFT:
            warnings.append(
                f"The device drifted between jobs (p = {p_value:.1g}), most on qubit {qubit}. "
                "The coefficients are averages over the jobs."
            )
    mixed = unseparated(prior, published, device.circuits)
    return Findings(prior, provenance, warnings, tuple(device.system), mixed)
