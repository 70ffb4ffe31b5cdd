"""The paper's graphs: which terms overlap, and which terms each monitored qubit sees."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from itertools import combinations
from typing import Any

import networkx as nx

from qhl.model.hamiltonian import as_terms
from qhl.model.terms import flipped_qubits, support


def interaction_graph(terms: Iterable[str]) -> nx.Graph:
    """Terms as nodes, joined where they share a qubit. Each node has a proper `color`.

    Args:
        terms: Such as "X0" and "Y0 Y1"; a Hamiltonian will do.

    Returns:
        A networkx graph.

    Example:
        >>> list(qhl.interaction_graph(["X0", "Y0 Y1", "X2"]).edges)
        [('X0', 'Y0 Y1')]
    """
    return _colored_overlaps({term: support(term) for term in as_terms(terms)})


def neighborhood_graph(terms: Iterable[str]) -> nx.Graph:
    """The active-neighborhood graph: qubits as nodes, joined where their neighborhoods overlap.

    Node j has `terms` (those that do not commute with Z_j), `support` (the qubits that those act
    on) and a proper `color`. A qubit with an empty neighborhood is left out.

    Args:
        terms: As for `interaction_graph`.

    Returns:
        A networkx graph.

    Example:
        >>> list(qhl.neighborhood_graph(["X0", "Y0 Y1", "Z2"]))
        [0, 1]
    """
    neighborhoods = active_neighborhoods(as_terms(terms))
    graph = _colored_overlaps(
        {qubit: frozenset().union(*map(support, seen)) for qubit, seen in neighborhoods.items()}
    )
    nx.set_node_attributes(graph, neighborhoods, "terms")
    return graph


def active_neighborhoods(terms: Iterable[str]) -> dict[int, tuple[str, ...]]:
    """For each qubit j, the terms that do not commute with Z_j."""
    seen = defaultdict(list)
    for term in terms:
        for qubit in flipped_qubits(term):
            seen[qubit].append(term)
    return {qubit: tuple(seen[qubit]) for qubit in sorted(seen)}


def interaction_degree(terms: Iterable[str]) -> int:
    """The paper's D: the most other terms that any one term overlaps."""
    return max((degree for _, degree in interaction_graph(terms).degree), default=0)


def qubit_graph(qubits: int, terms: Iterable[str]) -> nx.Graph:
    """Qubits as nodes, joined where a term acts on both."""
    graph = nx.empty_graph(qubits)
    graph.add_edges_from(pair for term in terms for pair in combinations(sorted(support(term)), 2))
    return graph


def _colored_overlaps(supports: Mapping[Any, frozenset[int]]) -> nx.Graph:
    graph = nx.Graph()
    sharing: dict[int, list[Hashable]] = defaultdict(list)
    for node, qubits in supports.items():
        graph.add_node(node, support=qubits)
        for qubit in qubits:
            sharing[qubit].append(node)
    for nodes in sharing.values():
        graph.add_edges_from(combinations(nodes, 2))
    # The chromatic number is NP-hard. Left to right is optimal on chains; DSATUR suits lattices.
    left_to_right = sorted(graph, key=lambda node: min(supports[node]))
    colorings = [nx.greedy_color(graph, order) for order in (lambda *_: left_to_right, "DSATUR")]
    nx.set_node_attributes(graph, min(colorings, key=lambda c: len(set(c.values()))), "color")
    return graph
