"""The simulators that run circuits, and the user's own sampler."""

from pathlib import Path
from typing import Any

from qhl.backends.aer import aer_source
from qhl.backends.fake import fake_source
from qhl.backends.parts import by_parts
from qhl.backends.samplers import sampler_backend, sampler_source
from qhl.backends.source import Source
from qhl.circuits.compiler import Compiled
from qhl.errors import InputError
from qhl.machine import require_memory
from qhl.model.experiment import Experiment
from qhl.model.terms import support
from qhl.planning.probes import circuit_probes
from qhl.workflow.devices import compile_for, simulated_device

# Each is simulated and tested on its own, for a second or so.
_MOST_IDLE_QUBITS = 1000


def circuit_source(
    experiment: Experiment, folder: Path | None, sampler: Any, noise_model: Any, pass_manager: Any
) -> tuple[Source, Compiled | None]:
    backend = None if sampler is None else sampler_backend(sampler)
    has_chip = experiment.on_device if sampler is None else getattr(backend, "coupling_map", None)
    if pass_manager is not None and not has_chip:
        raise InputError("pass_manager: applies only to a fake or real device")
    if experiment.device.tile and (sampler is not None or not has_chip):
        raise InputError("device.tile: needs the backend fake_<device> or ibm_<device>")
    used = {
        qubit for term in (*experiment.terms, *experiment.gate_terms) for qubit in support(term)
    }
    if not has_chip and experiment.qubits - len(used) > _MOST_IDLE_QUBITS:
        raise InputError(f"qubits: is {experiment.qubits}, but the terms name only {len(used)}")
    outcomes = len(circuit_probes(experiment)) * experiment.step_count * experiment.qubits
    require_memory(outcomes * experiment.shots / 4, "the shots", "lower run.shots")
    if not has_chip:
        if sampler is None and noise_model is None:
            return by_parts(experiment, aer_source), None
        own = (
            sampler_source(experiment, sampler) if sampler else aer_source(experiment, noise_model)
        )
        return own, None
    if sampler is not None:
        compiled = compile_for(experiment, backend, folder, pass_manager, fast_readout=False)
        return sampler_source(experiment, sampler, compiled), compiled
    compiled = compile_for(experiment, simulated_device(experiment, folder), folder, pass_manager)
    return fake_source(compiled), compiled
