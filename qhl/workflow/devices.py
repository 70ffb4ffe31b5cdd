"""Finding a device, compiling for it, and saying what that will cost."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from qhl.backends.fake import fake_backend, live_backend
from qhl.circuits.chip import Chip, chip_snapshot, describe_chip
from qhl.circuits.compiler import Compiled, compile_experiment, compile_tiles
from qhl.circuits.costs import (
    JOB_OVERHEAD,
    active_qubits,
    circuit_costs,
    seconds_per_shot,
)
from qhl.circuits.physical import Wiring
from qhl.circuits.placement import Placement, together
from qhl.circuits.published import published_noise
from qhl.circuits.readout import choose_readers
from qhl.circuits.tiling import Tiling
from qhl.errors import InputError, counted
from qhl.estimate.inference.warnings import bare_frequencies, missed_pulses
from qhl.files.device_files import DEVICE, DeviceRecord, load_device, save_device
from qhl.model.chip_map import ChipMap
from qhl.model.copies import monitoring_on
from qhl.model.experiment import Experiment
from qhl.records.calibration import Circuits
from qhl.report.survey import left_out_lines
from qhl.workflow.budget import LEAST_MARGIN

QPU_SECONDS = "QPU seconds, estimated"


def find_device(experiment: Experiment, service: Any = None, instance: str | None = None) -> Any:
    if not experiment.on_hardware:
        return live_backend(experiment.backend, experiment.device.fractional)
    simulated = {
        "planted": experiment.planted,
        "device.planted": experiment.device.planted,
        "device.reset_error": experiment.device.reset_error,
        "device.effects": experiment.device.effects is not None,
    }
    for place in (place for place, given in simulated.items() if given):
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
    """A run keeps the circuits that it began with, whatever today's calibration would prefer."""
    stored = load_device(folder) if folder else None
    if stored and stored.own_pass_manager != (pass_manager is not None):
        began = "with" if stored.own_pass_manager else "without"
        raise InputError(f"pass_manager: this run began {began} one, and its circuits must stay")
    chip = describe_chip(backend)
    if experiment.device.tile:
        if pass_manager is not None:
            raise InputError("pass_manager: cannot be used with device.tile, which lays out itself")
        tiles = _earlier_tiles(stored, chip, experiment) if stored else None
        return compile_tiles(experiment, chip, tiles)
    earlier = _earlier_wiring(stored, chip, experiment, fast_readout) if stored else None
    return compile_experiment(
        experiment, chip, earlier=earlier, pass_manager=pass_manager, fast_readout=fast_readout
    )


def simulated_device(experiment: Experiment, folder: Path | None) -> Any:
    """A run of format 1 began before fake devices had the live instructions."""
    stored = load_device(folder) if folder else None
    return (
        fake_backend(experiment.backend)
        if stored and stored.edition == 1
        else find_device(experiment)
    )


def _earlier_wiring(
    stored: DeviceRecord, chip: Chip, experiment: Experiment, fast_readout: bool
) -> Wiring:
    placement = Placement(tuple(stored.system), tuple(stored.ancillas))
    for qubit in set(placement.qubits) - set(chip.couplers):
        raise InputError(
            f"device: qubit {qubit}, which this run uses, is not working on {chip.name} now; "
            "try later, or start a new run"
        )
    readers = choose_readers(chip, placement, stored.resets, fast=fast_readout, joined=False)
    readers = readers if stored.readers is None else tuple(map(tuple, stored.readers))
    for ancilla, names in zip(placement.ancillas, readers, strict=True):
        for name in (name for name in names if not chip.offers(name, ancilla or 0)):
            raise InputError(
                f"device: {chip.name} no longer offers {name}, which this run's circuits use; "
                "start a new run"
            )
    fractional, colors = experiment.device.fractional, tuple(stored.colors)
    return Wiring(
        chip, placement, stored.resets, fractional, readers, colors, stored.echo, stored.edition
    )


def _earlier_tiles(
    stored: DeviceRecord, chip: Chip, experiment: Experiment
) -> tuple[Tiling, list[Wiring]]:
    """A qubit or coupler that has failed since spoils its own patch, and must not stop the rest."""
    couplers, patches, rounds, wirings = chip.couplers.copy(), iter(stored.patches), [], []
    for name, error in stored.calibration["couplers"].items():
        couplers.add_edge(*map(int, name.split("-")), error=error)
    couplers.add_nodes_from(map(int, stored.calibration["qubits"]))
    chip = replace(chip, couplers=couplers)
    for count in stored.rounds:
        each = [_earlier_wiring(own, chip, experiment, True) for own in islice(patches, count)]
        rounds.append(tuple(wiring.placement for wiring in each))
        readers = tuple(names for wiring in each for names in wiring.readers)
        colors = tuple(color for wiring in each for color in wiring.colors)
        wirings.append(
            replace(each[0], placement=together(rounds[-1]), readers=readers, colors=colors)
        )
    return Tiling(tuple(rounds), stored.chip.left_out if stored.chip else {}), wirings


def circuits_of(wiring: Wiring) -> Circuits:
    return Circuits(wiring.edition, wiring.resets, wiring.echo, wiring.colors)


def remember_device(folder: Path, compiled: Compiled, instance: str | None = None) -> None:
    if (folder / DEVICE).exists():
        return
    chip, experiment = compiled.wiring.chip, compiled.experiment
    patches = tuple(
        DeviceRecord(
            name=chip.name,
            instance=None,
            system=list(wiring.placement.system),
            ancillas=list(wiring.placement.ancillas),
            resets=wiring.resets,
            own_pass_manager=compiled.own_pass_manager,
            published_noise=published_noise(
                replace(experiment, gamma=monitoring_on(experiment, wiring.placement.ancillas)),
                wiring,
            ),
            calibration={},
            edition=wiring.edition,
            echo=wiring.echo,
            colors=list(wiring.colors),
            readers=list(map(list, wiring.readers)),
        )
        for wiring in compiled.patches
    )
    calibration = chip_snapshot(chip, active_qubits(compiled))
    record = replace(patches[0], instance=instance, calibration=calibration)
    if compiled.tiling:
        couplers, apart = tuple(chip.lattice.edges), bool(experiment.device.apart)
        drawn = ChipMap(chip.name, chip.places, couplers, compiled.tiling.left_out, apart)
        record = replace(record, patches=patches, rounds=compiled.patch_counts, chip=drawn)
    save_device(folder, record)


def run_costs(compiled: Compiled, batches: Sequence[int]) -> dict[str, float]:
    costs = circuit_costs(compiled)
    return costs | {
        "shots in all": int(costs["circuits"]) * sum(batches),
        "jobs": len(batches),
        QPU_SECONDS: JOB_OVERHEAD * len(batches) + seconds_per_shot(compiled) * sum(batches),
    }


def placement_text(compiled: Compiled) -> str:
    if compiled.tiling:
        counts = compiled.patch_counts
        tiles = f"{counted(sum(counts), 'patch')} in {counted(len(counts), 'round')}."
        return "\n".join([tiles, *left_out_lines(compiled.tiling.left_out)])
    placement = compiled.wiring.placement
    ancillas = [qubit for qubit in placement.ancillas if qubit is not None]
    return f"Physical qubits: system {list(placement.system)}, ancillas {ancillas}."


def device_cautions(compiled: Compiled, cost: Mapping[str, float]) -> list[str]:
    experiment = compiled.experiment
    cautions = (missed_pulses(experiment) + bare_frequencies(experiment)) * experiment.on_hardware
    if compiled.wiring.why_no_echo:
        cautions.append(f"The readout is not echoed, because {compiled.wiring.why_no_echo}.")
    if cost["duration / shortest T2"] > 1:
        cautions.append("The circuits outlast the shortest T2, so late steps will say little.")
    budget = compiled.experiment.budget
    if budget is not None and LEAST_MARGIN * cost[QPU_SECONDS] > budget:
        cautions.append(
            f"With a margin of a tenth, the estimate is over run.budget, {budget:g} seconds."
        )
    return cautions
