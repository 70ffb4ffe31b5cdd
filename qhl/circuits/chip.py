"""What a backend says about its qubits and couplers."""

import math
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
from qiskit.transpiler import Target

from qhl.model.arrays import Floats

# Past these errors a coupler or a readout counts as dead.
_DEAD_COUPLER = 0.1
DEAD_READOUT = 0.25
# An instruction that comes with no figures has those of its nearest kin.
_KIN_ERROR = {"measure_2": "measure", "measure_reset": "measure", "measure_reset_2": "measure_2"}
_KIN_DURATION = {"measure_reset": "reset", "measure_reset_2": "reset_2", "reset_2": "reset"}


@dataclass(frozen=True, eq=False)
class Chip:
    """Arrays have an entry per physical qubit, and times are in seconds.

    Attributes:
        lattice: All qubits and couplers; each edge has its static `zz` in Hz, or 0 if unpublished.
        couplers: The working ones; each edge has its gate `error`.
        t1, t2: Where the backend gives none, the median of the others.
        readout: For each measuring instruction, P(1|0) and P(0|1) in shape (qubit, 2).
        places: Where IBM draws each qubit, or nothing.
    """

    name: str
    target: Target
    lattice: nx.Graph
    couplers: nx.Graph
    t1: Floats
    t2: Floats
    readout: dict[str, Floats]
    rep_delay: float
    max_shots: int
    places: tuple[tuple[float, float], ...] = ()

    def offers(self, name: str, *qubits: int) -> bool:
        return name in self.target and self.target.instruction_supported(name, qubits or None)

    def duration(self, name: str, qubits: tuple[int, ...]) -> float:
        own = getattr(self._entry(name, qubits), "duration", None)
        return own or (self.duration(_KIN_DURATION[name], qubits) if name in _KIN_DURATION else 0.0)

    @property
    def grain(self) -> int:
        """The ticks of the clock in which a delay is counted."""
        target = self.target
        return math.lcm(target.granularity, target.pulse_alignment, target.acquire_alignment)

    @property
    def least_delay(self) -> int:
        return self.grain * math.ceil(self.target.min_length / self.grain)

    def error(self, name: str, qubits: tuple[int, ...]) -> float:
        return getattr(self._entry(name, qubits), "error", None) or 0.0

    def _entry(self, name: str, qubits: tuple[int, ...]) -> Any:
        return self.target[name].get(qubits) if name in self.target else None


def describe_chip(backend: Any) -> Chip:
    target = backend.target
    qubits = range(target.num_qubits)
    listed = target.qubit_properties or [None] * len(qubits)
    times = np.array([[getattr(p, name, None) or np.nan for p in listed] for name in ("t1", "t2")])
    unknown = np.isnan(times).any(axis=0)
    for row in times:
        row[np.isnan(row)] = np.inf if np.isnan(row).all() else np.nanmedian(row)
    configuration = backend.configuration() if hasattr(backend, "configuration") else None
    properties = backend.properties() if hasattr(backend, "properties") else None
    chip = Chip(
        backend.name,
        target,
        _lattice(target, properties),
        nx.Graph(),
        times[0],
        np.minimum(times[1], 2 * times[0]),  # calibration can break this limit; physics cannot
        {},
        getattr(configuration, "default_rep_delay", None) or 250e-6,
        getattr(configuration, "max_shots", None) or 100_000,
        tuple((x, y) for x, y in getattr(configuration, "coords", None) or ()),
    )
    # The target averages the two readout errors, so their ratio comes from the properties.
    shares = _readout_shares(properties, len(qubits))
    for name in ("measure", *_KIN_ERROR):
        errors = np.array([chip.error(name, (qubit,)) for qubit in qubits])
        own = np.minimum(2 * errors[:, None] * shares, 1.0)
        chip.readout[name] = np.where(own > 0, own, chip.readout.get(_KIN_ERROR.get(name, ""), own))
    chip.couplers.add_nodes_from(
        qubit
        for qubit in qubits
        if (unknown.all() or not unknown[qubit])
        and chip.offers("measure", qubit)
        and chip.error("measure", (qubit,)) < DEAD_READOUT
        and chip.error("sx", (qubit,)) < _DEAD_COUPLER
    )
    for name in ("cx", "ecr", "cz"):
        for pair in target.get(name, ()):
            if pair and set(pair) <= set(chip.couplers) and chip.error(name, pair) < _DEAD_COUPLER:
                chip.couplers.add_edge(*pair, error=chip.error(name, pair))
    return chip


def chip_snapshot(chip: Chip, qubits: list[int]) -> dict[str, Any]:
    """The calibration of these qubits, as plain JSON."""

    def finite(value: float) -> float | None:
        return float(value) if np.isfinite(value) else None

    return {
        "qubits": {
            str(qubit): {"t1": finite(chip.t1[qubit]), "t2": finite(chip.t2[qubit])}
            | {
                name: errors[qubit].tolist()
                for name, errors in chip.readout.items()
                if chip.offers(name)
            }
            for qubit in qubits
        },
        "couplers": {
            f"{min(a, b)}-{max(a, b)}": error
            for a, b, error in chip.couplers.subgraph(qubits).edges(data="error")
        },
    }


def _lattice(target: Target, properties: Any) -> nx.Graph:
    lattice = nx.empty_graph(target.num_qubits)
    general = {entry.name: entry.value for entry in getattr(properties, "general", ())}
    for a, b in (pair for pair in target.qargs or () if pair and len(pair) == 2):
        lattice.add_edge(a, b, zz=1e9 * (general.get(f"zz_{a}{b}") or general.get(f"zz_{b}{a}", 0)))
    return lattice


def _readout_shares(properties: Any, count: int) -> Floats:
    pairs = np.ones((count, 2))
    for qubit, entries in enumerate(properties.qubits[:count] if properties else ()):
        values = {entry.name: entry.value for entry in entries}
        pair = [values.get(name, 0) for name in ("prob_meas1_prep0", "prob_meas0_prep1")]
        pairs[qubit] = pair if sum(pair) > 0 else 1
    return pairs / pairs.sum(axis=1, keepdims=True)
