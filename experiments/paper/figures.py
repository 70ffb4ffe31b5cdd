"""Drawing for the reproduction of the paper's figures."""

from collections.abc import Mapping
from pathlib import Path

import networkx as nx
import numpy as np
from matplotlib.figure import Figure

import qhl
from experiments.paper.chain import PUBLISHED, SIZES, coefficient_errors, hamiltonian


def save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=90)


def graphs(path: Path) -> None:
    terms = hamiltonian(8)
    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = (
        ("Interaction graph", qhl.interaction_graph(terms)),
        ("Active-neighborhood graph", qhl.neighborhood_graph(terms)),
    )
    for axes, (name, graph) in zip(figure.subplots(2), panels, strict=True):
        places = {
            node: (node, node % 2) if isinstance(node, int) else (np.mean(list(on)), len(on))
            for node, on in graph.nodes(data="support")
        }
        colors = [color for _, color in graph.nodes(data="color")]
        labels = {node: f"N({node})" if isinstance(node, int) else node for node in graph}
        shades = [("#a6cee3", "#fdbf6f", "#b2df8a", "#cab2d6")[color] for color in colors]
        nx.draw(graph, places, axes, labels=labels, node_color=shades, node_size=900, font_size=8)
        degree = max(degree for _, degree in graph.degree)
        axes.set_title(f"{name}: degree {degree}, {len(set(colors))} colors", loc="left")
        axes.margins(0.02, 0.3)
    save(figure, path)


def coefficients(result: qhl.Result, experiment: qhl.Experiment, path: Path) -> None:
    figure = Figure(figsize=(11, 6), layout="constrained")
    shown = result.times <= 3
    truth = experiment.applied(result.terms, result.times)
    for index, term in enumerate(result.terms):
        axes = figure.add_subplot(3, 4, index + 1, title=term)
        axes.plot(result.times[shown], result.values[index, shown], linewidth=1)
        axes.plot(result.times[shown], truth[index, shown], "k--", linewidth=1)
        axes.set_ylim((0.3, 1.7) if term.startswith("X") else (0.3, 1.3))
    figure.supxlabel("time (solid: reconstructed from simulated records; dashed: true)")
    save(figure, path)


def filtering(result: qhl.Result, ideal: qhl.Records, path: Path) -> None:
    figure = Figure(figsize=(10, 3), layout="constrained")
    for qubit, axes in zip((1, 4), figure.subplots(1, 2), strict=True):
        raw, exact = ((r.probe_index == 0) & (r.qubit == qubit) for r in (result.records, ideal))
        axes.plot(result.records.time[raw], result.records.z[raw], color="0.8", label="raw")
        axes.plot(result.records.time[raw], result.fitted[raw], label="filtered")
        axes.plot(ideal.time[exact], ideal.z[exact], "k--", linewidth=1, label="ideal")
        axes.set(xlabel="time", ylabel=f"⟨Z{qubit}⟩", xlim=(0, 3))
    axes.legend(frameon=False)
    save(figure, path)


def ensembles(fits: Mapping[int, qhl.Result], experiment: qhl.Experiment, path: Path) -> None:
    figure = Figure(figsize=(11, 3), layout="constrained")
    *panels, last = figure.subplots(1, 3)
    for index, (count, result) in enumerate(fits.items()):
        times, color = result.times, f"C{index}"
        panels[index].plot(times, result.values[result.terms.index("X2")], color)
        panels[index].plot(times, experiment.applied(["X2"], times)[0], "k--", linewidth=1)
        panels[index].set(title=f"X2 from {count} probes", xlabel="time", xlim=(0, 3), ylim=(0, 2))
        norms = np.linalg.norm(coefficient_errors(result, experiment), axis=0)
        last.semilogy(times[times <= 3], norms[times <= 3], color, label=f"{count} probes")
    last.set(title="‖Δμ‖₂", xlabel="time")
    last.legend(frameon=False)
    save(figure, path)


def scaling(budgets: np.ndarray, errors: np.ndarray, path: Path) -> None:
    """`errors` has shape (size, budget, seed)."""
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    by_shots, by_size = figure.subplots(1, 2)
    mean, spread = errors.mean(axis=2), errors.std(axis=2)
    for index, qubits in enumerate(SIZES):
        color = f"C{index}"
        by_shots.loglog(budgets, mean[index], color, label=f"n = {qubits}")
        low, high = mean[index] - spread[index], mean[index] + spread[index]
        by_shots.fill_between(budgets, low, high, color=color, alpha=0.2, linewidth=0)
        by_shots.plot([1e6, 1e8], [PUBLISHED[1e6][index], PUBLISHED[1e8][index]], color + "x")
    for index, budget in enumerate(budgets):
        by_size.errorbar(SIZES, mean[:, index], spread[:, index], label=f"{budget:.0e} shots")
    by_shots.set(xlabel="shots in all (crosses: published)", ylabel="Err")
    by_size.set(xlabel="qubits", yscale="log", xticks=SIZES, xlim=(1.5, 12.5))
    by_shots.legend(frameon=False)
    by_size.legend(frameon=False, loc="center right")
    save(figure, path)
