"""Which physical qubits hold the system and its ancillas."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import networkx as nx
import numpy as np

from qhl.circuits.chip import Chip
from qhl.errors import InputError, counted
from qhl.model.options import DeviceOptions

_BEAM = 300
_STEP_SECONDS = 4e-6  # enough to weigh decay against gate error


@dataclass(frozen=True)
class Placement:
    """`ancillas` has None for a qubit that needs none."""

    system: tuple[int, ...]
    ancillas: tuple[int | None, ...]

    @property
    def qubits(self) -> list[int]:
        return [*self.system, *(qubit for qubit in self.ancillas if qubit is not None)]


def choose_placement(
    chip: Chip, coupled: nx.Graph, owners: Sequence[int], options: DeviceOptions
) -> Placement:
    """The user's choice, or else the best fit of the first shape that fits the chip.

    `coupled` joins the system qubits that share a gate, and `owners` need an ancilla.
    """
    if not chip.couplers.edges and (owners or coupled.edges):
        raise InputError(f"run.backend: no coupler works on {chip.name}, by its own calibration")
    if options.system is not None:
        return _checked(chip, len(coupled), owners, options.system, options.ancillas)
    if len(coupled) + len(owners) <= len(chip.couplers):
        for shape in _shapes(coupled, set(owners)):
            if found := _embed(shape, chip):
                system = tuple(found[qubit] for qubit in sorted(coupled))
                return Placement(system, tuple(found.get(("ancilla", q)) for q in sorted(coupled)))
    raise InputError(
        f"qubits: {len(coupled)} qubits and {len(owners)} ancillas do not fit on {chip.name}, "
        f"which has {len(chip.couplers)} working qubits; use fewer, or set gamma = 0 on some"
    )


def _shapes(coupled: nx.Graph, owners: set[int]) -> Iterator[nx.Graph]:
    """Direct couplings with ancillas beside them; then ancillas as bridges; then a mere line."""
    direct = nx.Graph(coupled)
    direct.add_edges_from((qubit, ("ancilla", qubit)) for qubit in owners)
    yield direct
    yield _bridged(coupled, owners)
    yield _bridged(nx.path_graph(nx.utils.cuthill_mckee_ordering(coupled)), owners)


def _bridged(coupled: nx.Graph, owners: set[int]) -> nx.Graph:
    shape = nx.Graph(coupled)
    for part in nx.connected_components(coupled):
        root = min(part, key=lambda qubit: (coupled.degree[qubit], qubit))
        tree = list(nx.dfs_edges(coupled, root))
        for parent, child in tree:
            if child in owners:
                shape.remove_edge(parent, child)
                nx.add_path(shape, [parent, ("ancilla", child), child])
        if root in owners:  # in a ring, the root's ancilla bridges the closing edge
            closing = [
                other for other in shape[root] if other in coupled and coupled.degree[root] > 1
            ]
            shape.remove_edges_from((root, other) for other in closing[:1])
            nx.add_path(shape, [root, ("ancilla", root), *closing[:1]])
    return shape


def _embed(shape: nx.Graph, chip: Chip) -> dict[Hashable, int] | None:
    """A beam search for the least error. Long lines trap it, so it then also prizes free room."""
    if max(degree for _, degree in shape.degree) > max(d for _, d in chip.couplers.degree):
        return None
    order: list[Hashable] = []
    for part in sorted(nx.connected_components(shape), key=len, reverse=True):
        start = min(part, key=lambda node: (shape.degree[node], str(node)))
        order += nx.dfs_preorder_nodes(
            shape,
            start,
            sort_neighbors=lambda nodes: sorted(nodes, key=lambda n: (shape.degree[n], str(n))),
        )
    is_line = max(degree for _, degree in shape.degree) <= 2
    for thrift in (0.0, 0.02, 1.0) if is_line and len(order) > 16 else (0.0,):
        found, depth = _beam(shape, order, chip, thrift)
        if found or depth < 12:  # an early dead end means that the lattice lacks the shape
            break
    return dict(zip(order, found, strict=True)) if found else None


def _beam(
    shape: nx.Graph, order: list[Hashable], chip: Chip, thrift: float
) -> tuple[tuple[int, ...], int]:
    near = _coupler_costs(chip)
    readout = chip.readout["measure"].mean(axis=1)
    as_system = _STEP_SECONDS * (0.5 / chip.t1 + 1 / chip.t2) + readout / 3
    as_ancilla = np.maximum(readout, chip.readout["measure_2"].mean(axis=1)) / 2 + as_system / 10
    position = {node: index for index, node in enumerate(order)}
    beam: list[tuple[float, tuple[int, ...]]] = [(0.0, ())]
    for index, node in enumerate(order):
        placed = [position[other] for other in shape[node] if position[other] < index]
        own = as_ancilla if isinstance(node, tuple) else as_system
        grown: dict[tuple[int, frozenset[int]], tuple[float, tuple[int, ...]]] = {}
        for cost, used in beam:
            for qubit in near[used[placed[0]]] if placed else near:
                if qubit in used or len(near[qubit]) < shape.degree[node]:
                    continue
                errors = [near[qubit].get(used[other]) for other in placed]
                if None not in errors:
                    entry = cost + own[qubit] + 2 * sum(errors), (*used, qubit)  # type: ignore[arg-type]
                    key = qubit, frozenset(used)
                    grown[key] = min(entry, grown.get(key, entry))
        beam = sorted(grown.values())
        if thrift:
            beam = sorted(beam[:_BEAM], key=lambda entry: entry[0] - thrift * _room(near, entry[1]))
        beam = beam[: _BEAM // 2 if thrift else _BEAM]
        if not beam:
            return (), index
    return min(beam)[1], len(order)


def _coupler_costs(chip: Chip) -> dict[int, dict[int, float]]:
    """The gate's error, and the infidelity that the static ZZ would cause in a step. No echo is
    counted on, since a strong ZZ also acts during the gates and the pulses."""
    published = [abs(zz) for *_, zz in chip.lattice.edges(data="zz") if zz]
    usual = float(np.median(published or [0]))

    def cost(first: int, second: int) -> float:
        phase = np.pi / 2 * (chip.lattice[first][second]["zz"] or usual) * _STEP_SECONDS
        return chip.couplers[first][second]["error"] + min(phase**2, 1.0)

    return {q: {other: cost(q, other) for other in chip.couplers[q]} for q in chip.couplers}


def _room(near: dict[int, dict[int, float]], used: tuple[int, ...]) -> int:
    """The free qubits that a path could still pass through from its last two qubits."""
    taken, stack = set(used), list(used[-2:])
    free: set[int] = set()
    while stack:
        fresh = [q for q in near[stack.pop()] if q not in taken and q not in free]
        free.update(fresh)
        stack += fresh
    free.update(used[-2:])
    ends = list(free)
    while ends:
        qubit = ends.pop()
        if qubit in free and qubit not in taken:
            ways = [other for other in near[qubit] if other in free]
            if len(ways) < 2:
                free.remove(qubit)
                ends += ways
    return len(free)


def _checked(
    chip: Chip,
    count: int,
    owners: Sequence[int],
    system: tuple[int, ...],
    ancillas: tuple[int, ...] | None,
) -> Placement:
    if len(system) != count:
        raise InputError(f"device.system: lists {counted(len(system), 'qubit')}, not {count}")
    for qubit in (*system, *(ancillas or ())):
        if qubit not in chip.couplers:
            state = "is not working" if qubit < chip.target.num_qubits else "does not exist"
            raise InputError(f"device: qubit {qubit} {state} on {chip.name}")
    if ancillas is None:
        options = nx.Graph()
        for owner in owners:
            for qubit in set(chip.couplers[system[owner]]) - set(system):
                options.add_edge(system[owner], qubit, weight=chip.error("measure", (qubit,)))
        partner = {a: b for pair in nx.min_weight_matching(options) for a, b in (pair, pair[::-1])}
        for owner in owners:
            if system[owner] not in partner:
                raise InputError(f"device.system: qubit {system[owner]} has no neighbor to spare")
        ancillas = tuple(partner[system[owner]] for owner in owners)
    if len(ancillas) != len(owners):
        raise InputError(f"device.ancillas: lists {len(ancillas)}, but {len(owners)} are monitored")
    ancilla_of = dict(zip(owners, ancillas, strict=True))
    return Placement(system, tuple(ancilla_of.get(qubit) for qubit in range(count)))
