"""A tiled result as a map of the chip."""

from collections.abc import Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D

from qhl.estimate.estimate import Estimate
from qhl.estimate.inference.survey import difference_size, is_trusted, worst_difference
from qhl.model.chip_map import ChipMap
from qhl.model.parts import Qubits, coupling_graph
from qhl.report.graph import graph_places
from qhl.report.plots import RED, ShownFigure
from qhl.report.survey import unit_of


class Mark(NamedTuple):
    """What a map shows on a patch's couplers, or on its one qubit. NaN is no figure to trust."""

    parts: Sequence[Qubits]
    size: float
    significant: bool


def patch_parts(patch: Estimate, chip: ChipMap) -> list[Qubits]:
    """The chip's couplers that carry its couplings, or its one qubit."""
    qubits, lattice = patch.physical_qubits or (), nx.Graph(chip.couplers)
    pairs = coupling_graph(patch.experiment).edges
    paths = (nx.shortest_path(lattice, qubits[a], qubits[b]) for a, b in pairs)
    return [edge for path in paths for edge in nx.utils.pairwise(path)] or list(zip(qubits))


def survey_figure(estimate: Estimate) -> ShownFigure:
    assert estimate.chip is not None
    (scale, unit), marks = unit_of(estimate), []
    for patch in estimate.patches:
        worst = worst_difference(patch) if is_trusted(patch) else None
        size = scale * difference_size(patch, worst) if worst else np.nan
        marks.append(
            Mark(patch_parts(patch, estimate.chip), size, bool(worst and worst.significant))
        )
    return chip_figure(
        estimate.chip,
        marks,
        "largest error, less two standard errors" + f" ({unit})" * (scale != 1),
    )


def chip_figure(chip: ChipMap, marks: Sequence[Mark], label: str) -> ShownFigure:
    lattice = nx.Graph(chip.couplers)
    places = {q: np.array([x, -y]) for q, (x, y) in enumerate(chip.places)}
    places = places if set(lattice) <= set(places) else graph_places(lattice)
    span = np.ptp(list(places.values()), axis=0) + 1.0
    inch = min(0.7, 10 / span[0], 9 / span[1])
    figure = ShownFigure(
        figsize=(max(inch * span[0] + 1.2, 6.5), inch * span[1] + 1), layout="constrained"
    )
    axes, sizes = figure.add_subplot(aspect="equal"), [m.size for m in marks if np.isfinite(m.size)]
    colors = ScalarMappable(Normalize(0, max(sizes, default=1) or 1), colormaps["viridis_r"])
    lines = [[places[qubit] for qubit in pair] for pair in chip.couplers]
    axes.add_collection(LineCollection(lines, colors="0.7", linewidths=1, linestyles="dotted"))
    for mark in sorted(marks, key=lambda mark: (mark.significant, np.nan_to_num(mark.size))):
        color = colors.to_rgba(np.array(mark.size)) if np.isfinite(mark.size) else "0.6"
        for x, y in (np.transpose([places[qubit] for qubit in part]) for part in mark.parts):
            for own, width in [(RED, 22)] * mark.significant + [(color, 14)]:
                size = 2.4 * width * inch * (len(x) == 1)
                axes.plot(x, y, "o-", color=own, lw=width * inch, ms=size, solid_capstyle="butt")
    x, y = np.transpose(list(places.values()))
    axes.scatter(x, y, s=620 * inch**2, c="white", edgecolors="0.4", zorder=3)
    for qubit, (x, y) in places.items():
        axes.text(x, y, str(qubit), ha="center", va="center", fontsize=11 * inch, zorder=4)
    axes.set_axis_off()
    figure.colorbar(colors, ax=axes, label=label, shrink=0.6)
    keys = {
        "significant": Line2D([], [], color=RED, lw=6),
        "not to be trusted": Line2D([], [], color="0.6", lw=6),
        "left out": Line2D([], [], color="0.7", ls="dotted"),
    }
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=3, frameon=False)
    return figure
