"""`fake_<device>`: the scheduled circuits, under the device's published noise and a real chip's.

Aer's own device model would not do. It has no decay while a qubit idles, makes readout errors
symmetric, knows neither the fast readers nor leakage, and takes seconds to build for 156 qubits.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import Instruction, Parameter
from qiskit.circuit.library import RXGate, RZZGate
from qiskit.transpiler import InstructionProperties

from qhl.backends.chip.events import chip_events, draw_faults
from qhl.backends.chip.kernel import run_shots
from qhl.backends.chip.program import Program, make_program
from qhl.backends.pubs import batch_from_rows
from qhl.backends.source import Advance, Batch, Source
from qhl.circuits.chip import Chip
from qhl.circuits.compiler import Compiled, Pub
from qhl.errors import InputError, suggestion
from qhl.machine import spread
from qhl.model.options import NO_EFFECTS, ChipEffects
from qhl.records.shots import pack

_BATCH = 1000
# Up to this many qubits, one state holds all of a system's parts.
_JOINTLY_SIMULATED = 8
# Listings of September 2026 show these devices with instructions that their snapshots lack.
_LIVE_DEVICES = ("fake_kingston", "fake_marrakesh")


@cache
def fake_backend(name: str) -> Any:
    from qiskit_ibm_runtime import fake_provider

    classes = vars(fake_provider).values()
    known = {c.backend_name: c for c in classes if isinstance(getattr(c, "backend_name", 0), str)}
    if name not in known:
        raise InputError(f"run.backend: there is no {name!r}; {suggestion(name, known)}")
    return known[name]()


@cache
def live_backend(name: str, fractional: bool = True) -> Any:
    """With the live device's instructions. Each takes the figures of its nearest kin."""
    if name not in _LIVE_DEVICES:
        return fake_backend(name)
    backend = type(fake_backend(name))()
    target = backend.target
    fast = "measure_2" if "measure_2" in target else "measure"

    def with_flip(measure: str, *, errs: bool = True) -> dict[Any, InstructionProperties]:
        return {
            qubit: InstructionProperties(
                own.duration + target["x"][qubit].duration, own.error * errs
            )
            for qubit, own in target[measure].items()
        }

    target.add_instruction(Instruction("reset_2", 1, 0, []), with_flip(fast, errs=False))
    target.add_instruction(Instruction("measure_reset", 1, 1, []), with_flip("measure"))
    target.add_instruction(Instruction("measure_reset_2", 1, 1, []), with_flip(fast))
    if fractional:
        target.add_instruction(RXGate(Parameter("angle")), dict(target["sx"]))
        target.add_instruction(RZZGate(Parameter("angle")), dict(target["cz"]))
    return backend


def fake_source(compiled: Compiled) -> Source:
    options, wiring = compiled.experiment.device, compiled.wiring
    effects = options.effects or (ChipEffects() if wiring.edition > 1 else NO_EFFECTS)
    effects = replace(effects, failed_reset=options.reset_error or effects.failed_reset)
    programs = []
    for own in compiled.rounds or (compiled,):
        ancillas = [qubit for qubit in own.wiring.placement.ancillas if qubit is not None]
        programs += chip_programs(
            own.pubs, _with_parts_apart(own, compiled.experiment.qubits), effects, ancillas
        )

    def draw(shots: int, seed: np.random.SeedSequence, advance: Advance) -> Batch:
        return batch_from_rows(sample_programs(programs, shots, seed, advance), compiled)

    return Source(compiled.experiment.backend, options.shots_per_job or _BATCH, draw)


def _with_parts_apart(compiled: Compiled, size: int) -> Chip:
    """A large system is simulated part by part, so no static ZZ may join what no gate does. A
    patch of this `size` stays whole."""
    chip = compiled.wiring.chip
    if compiled.experiment.qubits <= _JOINTLY_SIMULATED and not compiled.experiment.device.tile:
        return chip
    circuit, gates = compiled.probes[-1].circuit, nx.empty_graph(len(chip.lattice))
    pairs = {i.qubits for i in circuit.data if len(i.qubits) == 2 and i.name != "barrier"}
    gates.add_edges_from([circuit.find_bit(qubit).index for qubit in pair] for pair in pairs)
    if compiled.experiment.device.tile:
        placement = compiled.wiring.placement
        for start in range(0, len(placement.system), size):
            nx.add_path(gates, placement.system[start : start + size])
    part = {qubit: min(own) for own in nx.connected_components(gates) for qubit in own}
    lattice = chip.lattice.copy()
    lattice.remove_edges_from((a, b) for a, b in chip.lattice.edges if part[a] != part[b])
    return replace(chip, lattice=lattice)


def chip_programs(
    pubs: Sequence[Pub], chip: Chip, effects: ChipEffects, ancillas: Sequence[int] = ()
) -> list[Program]:
    """One for each row of values of each pub."""
    faults = draw_faults(chip, effects, ancillas)
    return [
        program
        for circuit, values in pubs
        for program in make_program(chip_events(circuit, chip, faults), circuit, values, faults)
    ]


def sample_programs(
    programs: Sequence[Program], shots: int, seed: np.random.SeedSequence, advance: Advance
) -> list[NDArray[np.uint8]]:
    streams = (
        np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, row))
        for row in range(len(programs))
    )
    rows = []
    for row in spread(partial(_sample, shots), zip(programs, streams, strict=True)):
        rows.append(row)
        advance(1 / len(programs))
    return rows


def _sample(shots: int, task: tuple[Program, np.random.SeedSequence]) -> NDArray[np.uint8]:
    return pack(run_shots(task[0], shots, np.random.default_rng(task[1])))
