"""Finding a device, compiling for it, and saying what that will cost."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qhl.backends.fake import fake_backend
from qhl.circuits.chip import chip_snapshot, describe_chip
from qhl.circuits.compiler import Compiled, compile_experiment
from qhl.circuits.costs import (
    JOB_OVERHEAD,
    active_qubits,
    circuit_costs,
    published_noise,
    seconds_per_shot,
)
from qhl.circuits.placement import Placement
from qhl.errors import InputError
from qhl.files.device_files import DeviceRecord, load_device, save_device
from qhl.model.experiment import Experiment

QPU_SECONDS = "QPU seconds, estimated"


def find_device(experiment: Experiment, service: Any = None, instance: str | None = None) -> Any:
    if not experiment.on_hardware:
        return fake_backend(experiment.backend)
    if experiment.planted or experiment.device.reset_error:
        place = "planted" if experiment.planted else "device.reset_error"
        raise InputError(f"{place}: is for simulators only; remove it to use {experiment.backend}")
    from qhl.backends import ibm  # the client takes seconds to import

    service = service or ibm.connect(experiment.device, instance)
    return ibm.find_backend(service, experiment.backend, experiment.device, instance)


def compile_for(
    experiment: Experiment,
    backend: Any,
    folder: Path | None = None,
    pass_manager: Any = None,
    *,
    fast_readout: bool = True,
) -> Compiled:
    """A run keeps the layout that it began with, whatever today's calibration would prefer."""
    stored = load_device(folder) if folder else None
    if stored and stored.own_pass_manager != (pass_manager is not None):
        began = "with" if stored.own_pass_manager else "without"
        raise InputError(f"pass_manager: this run began {began} one, and its circuits must stay")
    chip = describe_chip(backend)
    placement = Placement(tuple(stored.system), tuple(stored.ancillas)) if stored else None
    for qubit in set(placement.qubits if placement else ()) - set(chip.couplers):
        raise InputError(
            f"device: qubit {qubit}, which this run uses, is not working on {chip.name} now; "
            "try later, or start a new run"
        )
    compiled = compile_experiment(
        experiment, chip, placement=placement, pass_manager=pass_manager, fast_readout=fast_readout
    )
    if stored and stored.resets != compiled.wiring.resets:
        raise InputError(f"device.reset: {chip.name} has changed since this run began")
    return compiled


def remember_device(folder: Path, compiled: Compiled, instance: str | None = None) -> None:
    if load_device(folder) is None:
        chip, placement = compiled.wiring.chip, compiled.wiring.placement
        record = DeviceRecord(
            name=chip.name,
            instance=instance,
            system=list(placement.system),
            ancillas=list(placement.ancillas),
            resets=compiled.wiring.resets,
            own_pass_manager=compiled.own_pass_manager,
            published_noise=published_noise(compiled),
            calibration=chip_snapshot(chip, active_qubits(compiled)),
        )
        save_device(folder, record)


def run_costs(compiled: Compiled, batches: Sequence[int]) -> dict[str, float]:
    costs = circuit_costs(compiled)
    return costs | {
        "shots in all": int(costs["circuits"]) * sum(batches),
        "jobs": len(batches),
        QPU_SECONDS: JOB_OVERHEAD * len(batches) + seconds_per_shot(compiled) * sum(batches),
    }


def placement_text(placement: Placement) -> str:
    ancillas = [qubit for qubit in placement.ancillas if qubit is not None]
    return f"Physical qubits: system {list(placement.system)}, ancillas {ancillas}."


def device_cautions(compiled: Compiled, cost: Mapping[str, float]) -> list[str]:
    cautions = []
    if cost["duration / shortest T2"] > 1:
        cautions.append("The circuits outlast the shortest T2, so late steps will say little.")
    budget = compiled.experiment.budget
    if budget is not None and cost[QPU_SECONDS] > budget:
        cautions.append(f"That is over run.budget, {budget:g} seconds.")
    return cautions
