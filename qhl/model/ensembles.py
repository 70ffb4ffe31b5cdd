"""Sets of probes: random ones, and the paper's coloring construction."""

import random
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from qhl.errors import QhlError
from qhl.model.arrays import Floats
from qhl.model.graphs import active_neighborhoods, neighborhood_graph
from qhl.model.probes import EIGENSTATES, bloch_vectors, expectation, spell_probe
from qhl.model.terms import commutator_with_z, factors


def random_probes(qubits: int, count: int, seed: int) -> tuple[str, ...]:
    """Each qubit uniform over the six eigenstates. Seed 42 gives the paper's ensembles."""
    source = random.Random(seed)
    return tuple(
        spell_probe(source.choice(EIGENSTATES) for _ in range(qubits)) for _ in range(count)
    )


def coloring_probes(qubits: int, terms: Sequence[str]) -> tuple[str, ...]:
    """Proposition 1: at most χ·max|N(j)| probes that give every local matrix full rank at t = 0.

    The probe for term W in neighborhood j is an eigenstate of Q = −i[Z_j, W], with Z+ on the rest
    of the neighborhood. Another term's Q' is non-zero there only if it has fewer X and Y factors,
    or the same ones and Z elsewhere. So the local matrix is block triangular, and signs of the
    Z factors are chosen to make each block regular.
    """
    graph = neighborhood_graph(terms)
    shared: dict[tuple[int, int], dict[int, str]] = defaultdict(dict)
    for qubit, node in graph.nodes(data=True):
        strings = [commutator_with_z(qubit, term)[1] for term in node["terms"]]
        for label, string in enumerate(strings):
            shared[node["color"], label].update(_local_probe(string, strings, node["support"]))
    probes = tuple(
        dict.fromkeys(
            spell_probe(shared[key].get(qubit, "Z+") for qubit in range(qubits))
            for key in sorted(shared)
        )
    )
    for qubit, matrix in local_matrices(probes, terms).items():
        if np.linalg.matrix_rank(matrix) < matrix.shape[1]:
            raise QhlError(f"the coloring probes leave qubit {qubit}'s local matrix singular")
    return probes


def local_matrices(probes: Sequence[str], terms: Sequence[str]) -> dict[int, Floats]:
    """The paper's M_j at t = 0, of shape (probe, term in N(j)), for each qubit j that sees one."""
    neighborhoods = active_neighborhoods(terms)
    if not neighborhoods:
        return {}
    bloch = bloch_vectors(probes)
    return {
        qubit: np.column_stack(
            [
                weight * expectation(bloch, string)
                for weight, string in (commutator_with_z(qubit, term) for term in seen)
            ]
        )
        for qubit, seen in neighborhoods.items()
    }


def _local_probe(string: str, strings: list[str], qubits: frozenset[int]) -> dict[int, str]:
    def split(pauli: str) -> tuple[dict[int, str], frozenset[int]]:
        transverse = {qubit: axis for qubit, axis in factors(pauli) if axis != "Z"}
        return transverse, frozenset(qubit for qubit, axis in factors(pauli) if axis == "Z")

    transverse, _ = split(string)
    block = [along_z for other, along_z in map(split, strings) if other == transverse]
    flipped = _independent_flips(block)[block.index(split(string)[1])]
    states = {qubit: "Z-" if qubit in flipped else "Z+" for qubit in qubits}
    return states | {qubit: axis + "+" for qubit, axis in transverse.items()}


def _independent_flips(strings: list[frozenset[int]]) -> list[frozenset[int]]:
    """As many sets of flipped qubits as Z strings, on which the strings are linearly independent.

    Split on one qubit: the strings, with it removed, need their own flips, and those that occur
    both with and without it are told apart by flipping it as well.
    """
    if len(strings) <= 1:
        return [frozenset()] * len(strings)
    qubit = min(frozenset().union(*strings))
    without = {string for string in strings if qubit not in string}
    removed = {string - {qubit} for string in strings if qubit in string}
    either, both = (sorted(group, key=sorted) for group in (without | removed, without & removed))
    return _independent_flips(either) + [flips | {qubit} for flips in _independent_flips(both)]
