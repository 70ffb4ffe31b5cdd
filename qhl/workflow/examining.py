"""What a run directory says besides its shots: calibration, drift, and gaps."""

from typing import NamedTuple

from qhl.files.batches import load_batch, load_calibration
from qhl.files.device_files import load_attempts, load_device
from qhl.files.run_directory import Run
from qhl.model.noise import NoisePrior
from qhl.records.calibration import measured_noise, noise_prior
from qhl.records.drift import drift_p_value
from qhl.records.shots import Shots

_DRIFT = 1e-3


class Findings(NamedTuple):
    noise: NoisePrior | None
    provenance: dict[str, str]
    warnings: list[str]


def examine_run(run: Run) -> Findings:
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
    packed = load_calibration(run)
    measured = None if packed is None else measured_noise(packed, run.experiment)
    prior = noise_prior(device.published_noise, measured, run.experiment)
    if measured is not None:
        gains, errors = 1 - measured[0].weak_loss, measured[1].weak_loss
        provenance["calibrated ancilla gains"] = ", ".join(
            f"{gain:.2f} ± {error:.2f}" for gain, error in zip(gains, errors, strict=True) if error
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
    return Findings(prior, provenance, warnings)
