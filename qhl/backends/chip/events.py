"""Everything that happens to the qubits of a scheduled circuit, in order of time.

A gate acts at its midpoint, and a reset at its end: until then the qubit holds what was read.
With n = |1⟩⟨1|, a waiting chip has H = 2π·(Σ detuning·Z/2 + Σ zz·n·n).
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from qiskit import QuantumCircuit

from qhl.circuits.chip import Chip
from qhl.circuits.timing import Timed, timeline
from qhl.model.arrays import Floats
from qhl.model.options import ChipEffects

# Decay over less than this many seconds waits until a run of one-qubit gates has ended.
_BRIEF = 150e-9
# Qubits differ by up to this share, which gives the reported 8 to 22 kHz around a detuning of 15.
_SCATTER = 0.45


@dataclass(frozen=True, eq=False)
class Faults:
    """One chip's own effects. `detuning` and `zz` are in Hz."""

    effects: ChipEffects
    detuning: Floats
    zz: nx.Graph
    ancillas: frozenset[int]


class Event(NamedTuple):
    """`kind` and its `values`:

    gate: a matrix, or an operation with parameters.
    depolarize: the exponent of what is kept.
    decay: those of T1 and of T2.
    drift: the seconds for which the shot's own detuning acts.
    zz: the phase of |11⟩.
    read: the bit or −1, P(1|0), P(0|1), the chance to leak, and that to have come back.
    reset: none.
    """

    kind: str
    qubits: tuple[int, ...]
    values: tuple[Any, ...] = ()


def draw_faults(chip: Chip, effects: ChipEffects, ancillas: Sequence[int]) -> Faults:
    """They depend on the seed and the device, so every experiment meets the same chip."""
    random, count = np.random.default_rng(effects.seed), chip.target.num_qubits
    sizes = random.uniform(1 - _SCATTER, 1 + _SCATTER, (2, count))
    zz = nx.empty_graph(count)
    for a, b, published in chip.lattice.edges(data="zz"):
        typical = 1e3 * ChipEffects.zz_khz
        size = effects.ancilla_zz_khz if {a, b} & set(ancillas) else effects.zz_khz
        if size:
            own = published or typical * sizes[1, [a, b]].mean()
            zz.add_edge(a, b, hertz=own * size / ChipEffects.zz_khz)
    detuning = 1e3 * effects.detuning_khz * sizes[0] * random.choice([-1, 1], count)
    return Faults(effects, detuning, zz, frozenset(ancillas))


def chip_events(circuit: QuantumCircuit, chip: Chip, faults: Faults) -> list[Event]:
    entries, effects = timeline(circuit, chip), faults.effects
    reading = _time_spent_reading(entries)
    exposure = (lambda time: time) if effects.during_gates else reading
    events: list[Event] = []
    decayed: dict[int, float] = {}
    exposed: dict[object, float] = defaultdict(float)
    last_read: dict[int, float] = defaultdict(float)

    def since(key: object, time: float) -> float:
        seconds, exposed[key] = exposure(time) - exposed[key], exposure(time)
        return seconds if seconds > 1e-13 else 0.0

    def catch_up(qubit: int, time: float, least: float) -> None:
        """Before a qubit's first gate nothing can happen to it."""
        started = qubit in decayed
        if (seconds := since(qubit, time)) and started:
            half = np.pi * faults.detuning[qubit] * seconds
            events.append(Event("gate", (qubit,), (np.diag(np.exp([-1j * half, 1j * half])),)))
            events.extend([Event("drift", (qubit,), (seconds,))] * bool(effects.t2_star_us))
        for other, edge in faults.zz[qubit].items():
            if (seconds := since(frozenset((qubit, other)), time)) and started and other in decayed:
                events.append(Event("zz", (qubit, other), (-2 * np.pi * edge["hertz"] * seconds,)))
        if (seconds := time - decayed.setdefault(qubit, time)) > least:
            events.append(
                Event("decay", (qubit,), (seconds / chip.t1[qubit], seconds / chip.t2[qubit]))
            )
            decayed[qubit] = time

    for time, (instruction, qubits, start, length), part in _moments(entries):
        name, qubit = instruction.name, qubits[0]
        if name != "rz" or qubit not in decayed:  # it commutes with all that waiting does
            for each in qubits:
                catch_up(each, time, _BRIEF if part == "gate" and len(qubits) == 1 else 0.0)
        if part == "gate":
            operation = instruction.operation
            matrix = operation if instruction.is_parameterized() else operation.to_matrix()
            if name == "x" and reading(start + length) > reading(start) + length / 2:
                half = np.pi / 2 * (1 + effects.overrotation)
                matrix = np.cos(half) * np.eye(2) - 1j * np.sin(half) * matrix
            events.append(Event("gate", qubits, (matrix,)))
            if lost := _depolarizing(name, qubits, length, chip, effects):
                events.append(Event("depolarize", qubits, (-np.log1p(-min(lost, 0.999)),)))
        elif part == "read":
            bit = circuit.find_bit(instruction.clbits[0]).index if instruction.clbits else -1
            misreads = chip.readout[name][qubit] if instruction.clbits else (0.0, 0.0)
            leaks = effects.leakage * (qubit in faults.ancillas and bit >= 0)
            # |2⟩ decays twice as fast as |1⟩.
            returns = -np.expm1(-2 * (time - last_read[qubit]) / chip.t1[qubit])
            events.append(Event("read", qubits, (bit, *misreads, leaks, returns)))
            last_read[qubit], decayed[qubit] = time, start + length  # its error covers this time
        else:
            events.append(Event("reset", qubits))
    return events


def _moments(entries: list[Timed]) -> list[tuple[float, Timed, str]]:
    moments, latest = [], defaultdict[int, float](float)
    for entry in entries:
        name, end = entry.instruction.name, entry.start + entry.length
        parts = [(entry.start + entry.length / 2, "gate")] * (name not in ("barrier", "delay"))
        if _is_read(entry):
            parts = [(entry.start, "read"), *[(end, "reset")] * ("reset" in name)]
        for time, part in parts:
            # Rounding must not change the order on a qubit.
            time = max(time, *(latest[qubit] for qubit in entry.qubits))
            latest.update(dict.fromkeys(entry.qubits, time))
            moments.append((time, entry, part))
    return sorted(moments, key=lambda moment: moment[0])


def _is_read(entry: Timed) -> bool:
    return entry.instruction.name.startswith(("measure", "reset"))


def _time_spent_reading(entries: list[Timed]) -> Callable[[float], float]:
    """Up to a time. A read lasts from the barrier before it to that after, if there are any."""
    wires = defaultdict(list)
    for entry in entries:
        for qubit in entry.qubits:
            wires[qubit].append(entry)
    spans = []
    for wire in wires.values():
        for index in (index for index, entry in enumerate(wire) if _is_read(entry)):
            own, around = wire[index], wire[max(index - 1, 0) : index + 2]
            barriers = [entry.start for entry in around if entry.instruction.name == "barrier"]
            spans.append((min([own.start, *barriers]), max([own.start + own.length, *barriers])))
    times, totals = [0.0], [0.0]
    for start, end in sorted(spans):
        if end > (start := max(start, times[-1])):
            times += [start, end]
            totals += [totals[-1], totals[-1] + end - start]
    known = np.array(times), np.array(totals)
    return lambda time: float(np.interp(time, *known))


def _depolarizing(
    name: str, qubits: tuple[int, ...], length: float, chip: Chip, effects: ChipEffects
) -> float:
    """The part of a gate's published error that decay does not account for."""
    decay = sum(length * (1 / chip.t1[qubit] + 2 / chip.t2[qubit]) for qubit in qubits)
    if len(qubits) == 1:
        return 2 * max(0.0, chip.error(name, qubits) - decay / 6)
    return 4 / 3 * max(0.0, chip.error(name, qubits) - decay / 5) + effects.pair_depolarizing
