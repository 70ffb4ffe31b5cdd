"""Builders for Hamiltonians on chains, rings and any graph, with terms in parallel layers."""

from collections.abc import Mapping
from typing import Any

import networkx as nx

from qhl.errors import InputError, check_integer, shown
from qhl.model.coefficients import Coefficient
from qhl.model.hamiltonian import as_hamiltonian
from qhl.model.terms import spell_term


def chain(qubits: int, terms: Mapping[str, Any]) -> dict[str, Coefficient]:
    """A Hamiltonian on the open chain 0, 1, …; `terms` is as in `lattice`.

    Args:
        qubits: Its length.
        terms: From axes to coefficients.

    Returns:
        A dictionary from terms to coefficients.

    Example:
        >>> qhl.chain(2, {"X": [1.0, 0.8], "YY": 0.5})
        {'X0': 1.0, 'X1': 0.8, 'Y0 Y1': 0.5}
    """
    return lattice(nx.path_graph(check_integer(qubits, "qubits")), terms)


def ring(qubits: int, terms: Mapping[str, Any]) -> dict[str, Coefficient]:
    """A chain whose last qubit is also coupled to qubit 0; `terms` is as in `lattice`.

    Args:
        qubits: Its length.
        terms: From axes to coefficients.

    Returns:
        A dictionary from terms to coefficients.

    Example:
        >>> sorted(qhl.ring(3, {"ZZ": 1.0}))
        ['Z0 Z1', 'Z0 Z2', 'Z1 Z2']
    """
    count = check_integer(qubits, "qubits", minimum=3)
    return _build(count, [(qubit, (qubit + 1) % count) for qubit in range(count)], terms)


def lattice(graph: nx.Graph, terms: Mapping[str, Any]) -> dict[str, Coefficient]:
    """A Hamiltonian with one-qubit terms on a graph's nodes and two-qubit terms on its edges.

    `terms` maps axes to coefficients, as in {"X": 1.0, "YY": "0.5*t"}. In place of one
    coefficient, a list gives one for each qubit, or for each edge in the order of `graph.edges`.
    Qubits are the nodes in sorted order. Terms that share no qubit are listed together, so that
    a Trotter step is a few parallel layers.

    Args:
        graph: A networkx graph.
        terms: From axes to coefficients.

    Returns:
        A dictionary from terms to coefficients.

    Example:
        >>> import networkx
        >>> len(qhl.lattice(networkx.grid_2d_graph(2, 2), {"X": 1.0, "ZZ": 0.5}))
        8
    """
    if not isinstance(graph, nx.Graph):
        raise InputError(
            "graph: must be a networkx graph; from a list of edges, use nx.Graph(edges)"
        )
    try:
        nodes = sorted(graph.nodes)
    except TypeError:
        nodes = list(graph.nodes)
    number = {node: qubit for qubit, node in enumerate(nodes)}
    edges = [(number[first], number[second]) for first, second in graph.edges()]
    if not graph.is_directed():
        edges = [(min(edge), max(edge)) for edge in edges]
    return _build(len(nodes), edges, terms)


def _build(
    qubits: int, edges: list[tuple[int, int]], terms: Mapping[str, Any]
) -> dict[str, Coefficient]:
    if not isinstance(terms, Mapping):
        raise InputError(f"terms: must map axes such as 'X' to coefficients, not be {shown(terms)}")
    hamiltonian = {}
    for axes, given in terms.items():
        if not isinstance(axes, str) or len(axes) not in (1, 2) or set(axes.upper()) - set("XYZ"):
            raise InputError(f"{shown(axes)} must be one or two of X, Y and Z, as in 'X' or 'YY'")
        places: list[Any] = [(qubit,) for qubit in range(qubits)] if len(axes) == 1 else edges
        is_list = isinstance(given, list) or getattr(given, "ndim", 0) == 1
        values = list(given) if is_list else [given] * len(places)
        if len(values) != len(places):
            raise InputError(f"{axes!r} needs {len(places)} coefficients, but has {len(values)}")
        for index in _in_parallel_layers(places):
            hamiltonian[spell_term(zip(places[index], axes.upper(), strict=True))] = values[index]
    return as_hamiltonian(hamiltonian, qubits)


def _in_parallel_layers(places: list[tuple[int, ...]]) -> list[int]:
    """Indices of the places, ordered by the first layer in which all their qubits are free."""
    layers: list[tuple[set[int], list[int]]] = []
    for index, place in enumerate(places):
        layer = next((layer for layer in layers if layer[0].isdisjoint(place)), None)
        if layer is None:
            layers.append(layer := (set(), []))
        layer[0].update(place)
        layer[1].append(index)
    return [index for _, members in layers for index in members]
