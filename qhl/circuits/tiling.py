"""One small experiment all over a chip: patches that share no qubit, in as few rounds as may be."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import networkx as nx
import numpy as np

from qhl.circuits.chip import Chip
from qhl.circuits.embedding import every_embedding, shapes
from qhl.circuits.packing import best_packing
from qhl.circuits.placement import SMALL_SHAPE, Placement, as_placement
from qhl.errors import InputError
from qhl.model.parts import Qubits


class Tiling(NamedTuple):
    """`left_out` gives the reason for each coupler that no patch covers. An experiment of one qubit
    covers qubits."""

    rounds: tuple[tuple[Placement, ...], ...]
    left_out: dict[Qubits, str]


class _Patch(NamedTuple):
    placement: Placement
    covers: frozenset[Qubits]
    cost: float


def tile_chip(chip: Chip, coupled: nx.Graph, owners: Sequence[int], *, apart: bool) -> Tiling:
    if not nx.is_connected(coupled):
        raise InputError("device.tile: needs qubits that are all coupled; tile each part by itself")
    if len(coupled) + len(owners) > SMALL_SHAPE:
        raise InputError(
            f"device.tile: is for up to {SMALL_SHAPE} qubits with their ancillas, and this "
            f"experiment has {len(coupled) + len(owners)}"
        )
    patches = _patches(chip, coupled, set(owners))
    reached = set[Qubits]().union(*(patch.covers for patch in patches))
    # At a dead end one qubit has no neighbor to be its ancilla, and is only read at the end.
    for bare in owners if len(owners) > 1 and coupled.edges else ():
        others = _patches(chip, coupled, set(owners) - {bare})
        patches += [
            patch for patch in others if patch.covers - reached and not _has_room(patch, bare, chip)
        ]
    # Of mirror images the one with the lower numbers first stays, the same from day to day.
    patches.sort(key=lambda patch: (patch.placement.system, patch.cost), reverse=True)
    patches = list({(frozenset(p.placement.qubits), p.covers): p for p in patches}.values())
    if not patches:
        raise InputError(f"device.tile: no patch of working couplers on {chip.name} has this shape")
    reached = set[Qubits]().union(*(patch.covers for patch in patches))
    pending, rounds = set(reached), []
    while patches := [patch for patch in patches if patch.covers & pending]:
        # The qubit that most patches still need sets the number of rounds, so it is served first.
        ways = Counter(target for patch in patches for target in patch.covers & pending)
        load = np.zeros(len(chip.lattice))
        for patch in patches:
            load[patch.placement.qubits] += sum(1 / ways[t] for t in patch.covers & pending)
        urgency = (load / load.max()) ** 4
        values = [
            len(p.covers & pending) * (1 + urgency[p.placement.qubits].sum()) - min(p.cost, 0.5)
            for p in patches
        ]
        used = [patch.placement.qubits for patch in patches]
        chosen = [
            patches[i] for i in best_packing(used, np.array(values), chip.lattice, apart=apart)
        ]
        pending -= set[Qubits]().union(*(patch.covers for patch in chosen))
        rounds.append(tuple(sorted((p.placement for p in chosen), key=lambda p: p.system)))
    every = chip.lattice.edges if coupled.edges else zip(chip.lattice)
    missed = sorted({tuple(sorted(target)) for target in every} - reached)
    return Tiling(tuple(rounds), {t: _why_left_out(chip, t, bool(owners)) for t in missed})


def _patches(chip: Chip, coupled: nx.Graph, owners: set[int]) -> list[_Patch]:
    """Of the first shape that fits anywhere."""
    for shape in shapes(coupled, owners):
        paths = (pairwise(nx.shortest_path(shape, *pair)) for pair in coupled.edges)
        targets = [edge for path in paths for edge in path] or [(0,)]
        found = [
            _Patch(
                as_placement(places, len(coupled)),
                frozenset(tuple(sorted(places[node] for node in own)) for own in targets),
                cost,
            )
            for cost, places in every_embedding(shape, chip)
        ]
        if found:
            return found
    return []


def _has_room(patch: _Patch, qubit: int, chip: Chip) -> bool:
    return bool(set(chip.couplers[patch.placement.system[qubit]]) - set(patch.placement.qubits))


def _why_left_out(chip: Chip, target: Qubits, monitored: bool) -> str:
    if dead := [qubit for qubit in target if qubit not in chip.couplers]:
        return f"qubit {dead[0]} is not working"
    if len(target) == 2 and not chip.couplers.has_edge(*target):
        return "the coupler is not working"
    lonely = [qubit for qubit in target if not set(chip.couplers[qubit]) - set(target)]
    if lonely and monitored:
        return f"qubit {lonely[0]} has no working neighbor to be its ancilla"
    return "no patch of working qubits fits around it"
