"""Which physical qubits hold the system and its ancillas."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np

from qhl.circuits.chip import Chip
from qhl.circuits.embedding import Embedding, best_embedding, every_embedding, shapes
from qhl.circuits.packing import best_packing
from qhl.errors import InputError, counted
from qhl.model.options import DeviceOptions

# Up to this many physical qubits, all of a part's ways to lie on a chip can be listed.
SMALL_SHAPE = 10


@dataclass(frozen=True)
class Placement:
    """`ancillas` has None for a qubit that needs none."""

    system: tuple[int, ...]
    ancillas: tuple[int | None, ...]

    @property
    def qubits(self) -> list[int]:
        return [*self.system, *(qubit for qubit in self.ancillas if qubit is not None)]


def together(patches: Sequence[Placement]) -> Placement:
    system = tuple(qubit for patch in patches for qubit in patch.system)
    return Placement(system, tuple(qubit for patch in patches for qubit in patch.ancillas))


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
    if len(coupled) + len(owners) > len(chip.couplers):
        raise InputError(
            f"qubits: {len(coupled)} qubits and {len(owners)} ancillas do not fit on {chip.name}, "
            f"which has {len(chip.couplers)} working qubits; use fewer, or set gamma = 0 on some"
        )
    parts = sorted(map(sorted, nx.connected_components(coupled)), key=len, reverse=True)
    places: dict[Hashable, int] = {}
    small = []
    for part in parts:
        if len(parts) > 1 and len(part) + len(set(part) & set(owners)) <= SMALL_SHAPE:
            small.append(part)
        else:
            places |= _placed_alone(_without(chip, places), coupled.subgraph(part), set(owners))
    places |= _packed(_without(chip, places), coupled, set(owners), small) if small else {}
    return as_placement(places, len(coupled))


def as_placement(places: dict[Hashable, int], qubits: int) -> Placement:
    system = tuple(places[qubit] for qubit in range(qubits))
    return Placement(system, tuple(places.get(("ancilla", qubit)) for qubit in range(qubits)))


def _without(chip: Chip, places: dict[Hashable, int]) -> Chip:
    couplers = chip.couplers.copy()
    couplers.remove_nodes_from(places.values())
    return replace(chip, couplers=couplers)


def _placed_alone(chip: Chip, coupled: nx.Graph, owners: set[int]) -> dict[Hashable, int]:
    owners = owners & set(coupled)
    for shape in shapes(coupled, owners):
        if found := best_embedding(shape, chip):
            return found
    raise _no_line(chip, len(coupled), len(owners))


def _no_line(chip: Chip, qubits: int, ancillas: int) -> InputError:
    return InputError(
        f"qubits: {qubits} coupled qubits and {ancillas} ancillas do not fit on {chip.name}. They "
        f"need a line of {qubits + ancillas} joined by working couplers, and none was found; use "
        "fewer, or set gamma = 0 on some"
    )


def _packed(
    chip: Chip, coupled: nx.Graph, owners: set[int], parts: list[list[int]]
) -> dict[Hashable, int]:
    """All small parts at once, with a free qubit between them if there is room."""
    alike = defaultdict(list)
    for part in parts:
        edges = sorted(sorted(map(part.index, edge)) for edge in coupled.subgraph(part).edges)
        alike[str(edges), tuple(qubit in owners for qubit in part)].append(part)
    groups, ways, kinds = list(alike.values()), list[Embedding](), list[int]()
    for kind, (first, *_) in enumerate(groups):
        tried = (
            every_embedding(s, chip) for s in shapes(coupled.subgraph(first), owners & {*first})
        )
        if not (found := next(filter(None, tried), None)):
            raise _no_line(chip, len(first), len(owners & set(first)))
        cheapest = sorted(found, key=lambda way: -way.cost)
        ways += {frozenset(way.places.values()): way for way in cheapest}.values()
        kinds += [kind] * (len(ways) - len(kinds))
    costs, most = np.array([way.cost for way in ways]), list(map(len, groups))
    # One more part counts for more than any gain in quality.
    values, patches = 1 - costs / (2 * costs.max() + 1e-12), [w.places.values() for w in ways]
    roomy = 2 * sum(len(p) + len(owners & {*p}) for p in parts) <= len(chip.couplers)
    for apart in (True, False)[not roomy :]:
        chosen = best_packing(patches, values, chip.lattice, apart=apart, kinds=kinds, most=most)
        if len(chosen) == len(parts):
            break
    else:
        raise InputError(
            f"qubits: the {len(parts)} independent parts do not fit on {chip.name}. Each needs its "
            f"own working couplers, to its ancillas too, and there is room for {len(chosen)}; use "
            "fewer, or device.tile, which runs in rounds"
        )
    places: dict[Hashable, int] = {}
    for index in chosen:
        new = dict(zip(groups[kinds[index]][0], groups[kinds[index]].pop(), strict=True))
        for node, qubit in ways[index].places.items():
            places[(node[0], new[node[1]]) if isinstance(node, tuple) else new[node]] = qubit
    return places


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
