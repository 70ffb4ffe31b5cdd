"""What a run directory says besides its shots: calibration, drift, and gaps."""

from typing import NamedTuple

from qhl.files.batches import load_batch, load_calibration
from qhl.files.device_files import load_device
from qhl.files.job_files import load_attempts
from qhl.files.run_directory import Run
from qhl.model.experiment import Experiment
from qhl.model.noise import Noise, on
from qhl.records.calibration import measured_noise
from qhl.records.drift import drift_p_value
from qhl.records.expectations import noise_prior, unseparated
from qhl.records.shots import Shots

_DRIFT = 1e-3


class Findings(NamedTuple):
    noise: Noise | None
    provenance: dict[str, str]
    warnings: list[str]
    physical_qubits: tuple[int, ...] | None = None


def examine_run(run: Run, fitted: Experiment) -> Findings:
    """`fitted` says what is to be learned from it."""
    provenance, warnings, prior = {"seed": str(run.experiment.seed)}, [], None
    if run.pending:
        total = len(run.manifest.batches)
        warnings.append(
            f"The run is not complete: this fit uses {len(run.done)} of {total} batches."
        )
    device = load_device(run.folder)
    if device is None:
        return Findings(None, provenance, warnings)
    provenance["physical qubits"] = f"system {device.system}, ancillas {device.ancillas}"
    if ids := [attempt.id for index in run.done for attempt in load_attempts(run, index)[-1:]]:
        provenance["jobs"] = ", ".join(map(str, ids))
    packed, published = load_calibration(run, device.edition), device.published_noise
    measured = (
        {} if packed is None else measured_noise(packed, run.experiment, device.circuits, published)
    )
    prior = noise_prior(published, measured, fitted, device.circuits)
    if any(ancilla is not None for ancilla in device.ancillas):
        provenance["echo during readout"] = "yes" if device.echo else "no"
    if mixed := unseparated(prior, published, device.circuits):
        warnings.append(
            f"The run has neither an echo nor a calibration for {', '.join(mixed[:8])}, so what is "
            "learned there includes the detuning and ZZ that act while the ancillas are read."
        )
    monitored = [q for q, ancilla in enumerate(device.ancillas) if ancilla is not None]
    if measured and monitored:
        losses = (measured[on("weak_loss", qubit)] for qubit in monitored)
        provenance["calibrated ancilla gains"] = ", ".join(
            f"{1 - loss:.2f} ± {error:.2f}" for loss, error in losses
        )
    batches = [load_batch(run, index) for index in run.done]
    if len(batches) > 1:
        p_value, qubit = drift_p_value([batch for batch in batches if isinstance(batch, Shots)])
        provenance["drift between jobs"] = f"p = {p_value:.2g}"
        if p_value < _DRIFT:
            warnings.append(
                f"The device drifted between jobs (p = {p_value:.1g}), most on qubit {qubit}. "
                "The coefficients are averages over the jobs."
            )
    return Findings(prior, provenance, warnings, tuple(device.system))
