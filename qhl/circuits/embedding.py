"""The ways to lay one connected system and its ancillas on a chip's couplers."""

from collections.abc import Hashable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import rustworkx

from qhl.circuits.chip import Chip
from qhl.model.arrays import Floats

_BEAM = 300
_STEP_SECONDS = 4e-6  # enough to weigh decay against gate error
# A shape with more ways than this is not small. A pair has some 700 on heavy-hex.
_MOST_WAYS = 200_000


class Embedding(NamedTuple):
    """The physical qubit of each node: a system qubit's number, or ("ancilla", its number)."""

    cost: float
    places: dict[Hashable, int]


def every_embedding(shape: nx.Graph, chip: Chip) -> list[Embedding]:
    whole, part = _converted(chip.couplers), _converted(shape)
    near, own, found = _coupler_costs(chip), _qubit_costs(chip), []
    for match in islice(
        rustworkx.vf2_mapping(whole, part, subgraph=True, induced=False), _MOST_WAYS
    ):
        places = {part[node]: whole[qubit] for qubit, node in match.items()}
        cost = sum(own[int(isinstance(node, tuple)), qubit] for node, qubit in places.items())
        cost += 2 * sum(near[places[a]][places[b]] for a, b in shape.edges)
        found.append(Embedding(float(cost), places))
    return found


def shapes(coupled: nx.Graph, owners: set[int]) -> Iterator[nx.Graph]:
    """Direct couplings with ancillas beside them; then ancillas as bridges; then a mere line."""
    direct = nx.Graph(coupled)
    direct.add_edges_from((qubit, ("ancilla", qubit)) for qubit in owners)
    yield direct
    yield _bridged(coupled, owners)
    if max(degree for _, degree in coupled.degree) > 2 or not nx.is_tree(coupled):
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


def best_embedding(shape: nx.Graph, chip: Chip) -> dict[Hashable, int] | None:
    """A beam search for the least error. Long lines trap it, so it then also prizes free room."""
    if max(degree for _, degree in shape.degree) > max(d for _, d in chip.couplers.degree):
        return None
    # Couplers that share no qubit, as every other one along a line, must not on the chip either.
    if _disjoint_edges(shape) > _disjoint_edges(chip.couplers):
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
    as_system, as_ancilla = _qubit_costs(chip)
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


def _disjoint_edges(graph: nx.Graph) -> int:
    return len(rustworkx.max_weight_matching(_converted(graph), True))


def _converted(graph: nx.Graph) -> Any:
    return rustworkx.networkx_converter(graph)


def _qubit_costs(chip: Chip) -> Floats:
    """For each qubit, as one of the system and as an ancilla."""
    readout = chip.readout["measure"].mean(axis=1)
    as_system = _STEP_SECONDS * (0.5 / chip.t1 + 1 / chip.t2) + readout / 3
    worse = np.maximum(readout, chip.readout["measure_2"].mean(axis=1))
    return np.array([as_system, worse / 2 + as_system / 10])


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
