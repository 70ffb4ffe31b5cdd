"""The differences, drawn on the graph of qubits and couplings."""

from collections import defaultdict
from typing import Any

import networkx as nx
import numpy as np

from qhl.estimate.estimate import Estimate
from qhl.model.arrays import Floats
from qhl.model.graphs import qubit_graph
from qhl.model.terms import support
from qhl.report.plots import GREY, RED, ShownFigure
from qhl.report.text import ranked

_MOST_LABELS = 12
_CHAIN_WIDTH = 20


def graph_figure(estimate: Estimate) -> ShownFigure:
    """Qubits and couplings: red where a term differs, grey where one is undetermined."""
    graph = qubit_graph(estimate.experiment.qubits, estimate.experiment.terms)
    places = graph_places(graph)
    colors: dict[frozenset[int], str] = {}
    labels = defaultdict(list)
    for rank, entry in enumerate(ranked(estimate)):
        on = support(entry.term)
        if entry.significant or entry.term in estimate.unidentifiable:
            parts = [on] if len(on) < 3 else map(frozenset, graph.subgraph(on).edges)
            for part in parts:
                colors.setdefault(part, RED if entry.significant else GREY)
            if rank < _MOST_LABELS:
                size = f"{entry.difference:+.2g}" if entry.significant else "?"
                labels[on].append(f"{entry.term}: {size}")
    span = np.ptp(list(places.values()), axis=0) + 1.0
    scale = min(1.8, 13 / span[0], 9 / span[1])
    figure = ShownFigure(
        figsize=(max(scale * span[0], 7), scale * span[1] + 0.6), layout="constrained"
    )
    axes, plain = figure.add_subplot(), "#c9dcec"
    nx.draw(
        graph,
        places,
        axes,
        with_labels=True,
        font_size=min(10, 5 + 4 * scale),
        node_size=min(600, 650 * scale**2),
        node_color=[colors.get(frozenset([qubit]), plain) for qubit in graph],
        edge_color=[colors.get(frozenset(edge), plain) for edge in graph.edges],
        width=3,
    )
    for on, lines in labels.items():
        points = np.array([places[qubit] for qubit in on])
        offset, ha, va = _label_place(points, min(15, 17 * scale))
        axes.annotate(
            "\n".join(lines), tuple(points.mean(axis=0)), offset, textcoords="offset points",
            ha=ha, va=va, fontsize=8,
            color=colors.get(on, RED), bbox={"color": "white", "alpha": 0.8, "pad": 1},
        )  # fmt: skip
    low = np.min(list(places.values()), axis=0) - 0.5
    axes.set(xlim=(low[0], low[0] + span[0]), ylim=(low[1], low[1] + span[1]))
    caption = (
        f"red: differs; grey: undetermined. The first {_MOST_LABELS} show their mean difference."
    )
    figure.supxlabel(caption, fontsize=9)
    return figure


def _label_place(points: Floats, radius: float) -> tuple[tuple[float, float], str, str]:
    """The offset and alignment that put a label above its qubit, or beside its coupling."""
    if len(points) == 1:
        return (0, radius), "center", "bottom"
    across, up = points[1] - points[0]
    if abs(up) < 0.4 * abs(across):
        return (0, -9), "center", "top"
    return ((8, -2), "left", "center") if across * up > 0 else ((-8, -2), "right", "center")


def graph_places(graph: nx.Graph) -> dict[int, Any]:
    """Neighbors about 1 apart. A chain, or unconnected qubits, wind in rows."""
    if all(abs(a - b) == 1 for a, b in graph.edges):
        rows = [divmod(qubit, _CHAIN_WIDTH) for qubit in graph]
        return {
            qubit: np.array([_CHAIN_WIDTH - 1 - column if row % 2 else column, -1.3 * row])
            for qubit, (row, column) in enumerate(rows)
        }
    apart = dict(nx.shortest_path_length(graph))
    far = 1 + max(max(row.values()) for row in apart.values())
    distances = {a: {b: apart[a].get(b, far) for b in graph} for a in graph}
    # Started from a circle, a lattice ends up twisted; its principal coordinates lie flat.
    squares = np.array([list(row.values()) for row in distances.values()], dtype=float) ** 2
    centering = np.eye(len(graph)) - 1 / len(graph)
    sizes, axes = np.linalg.eigh(-centering @ squares @ centering / 2)
    flat = (axes * np.sqrt(np.abs(sizes)))[:, :-3:-1]
    flat += np.random.default_rng(0).normal(0, 0.05, flat.shape)
    places = nx.kamada_kawai_layout(graph, distances, dict(zip(graph, flat, strict=True)))
    unit = np.median([np.linalg.norm(places[a] - places[b]) for a, b in graph.edges])
    return {qubit: place / unit for qubit, place in places.items()}
