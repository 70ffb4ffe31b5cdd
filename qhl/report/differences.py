"""Plots of differences: means in one forest, and a panel for each that changes in time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from qhl.estimate.estimate import Estimate
from qhl.model.arrays import Floats
from qhl.report.plots import (
    BLUE,
    GREY,
    RED,
    ShownFigure,
    band_label,
    draw_panel,
    labelled,
    panel_grid,
    rate_figure,
    tidy,
)
from qhl.report.text import ranked

_ROWS_PER_COLUMN, _MOST_COLUMNS, _MOST_PANELS = 40, 4, 12


class Gap(NamedTuple):
    """One term's mean difference, and its curve at each time. An error is NaN if unknown."""

    name: str
    mean: float
    stderr: float
    significant: bool
    values: Floats
    errors: Floats

    @property
    def color(self) -> str:
        return RED if self.significant else BLUE if math.isfinite(self.stderr) else GREY


def estimate_gaps(estimate: Estimate, terms: Sequence[str]) -> list[Gap]:
    """From what was programmed, in the order of the table. A circuit's errors are in mrad."""
    scale, gaps = 2e3 * estimate.experiment.dt if estimate.experiment.errors else 1.0, []
    for entry in (entry for entry in ranked(estimate) if entry.term in terms):
        row = estimate.terms.index(entry.term)
        stderr = math.nan if entry.term in estimate.unidentifiable else entry.stderr
        curve = estimate.values[row] - estimate.programmed[row], estimate.stderr[row]
        mean = scale * entry.difference, scale * stderr
        gaps.append(Gap(entry.term, *mean, entry.significant, *(scale * part for part in curve)))
    return gaps


def gap_label(estimate: Estimate) -> str:
    if estimate.experiment.errors:
        return "error, mrad per step"
    name = "learned − programmed" if estimate.experiment.hamiltonian else "coefficient"
    return labelled(estimate, name, "rad/{}")


def steady_terms(estimate: Estimate) -> list[str]:
    """Those whose difference was learned as a constant."""
    setup = estimate.experiment
    steady = set(setup.constant_terms) - set(setup.parametric_terms)
    return [term for term in estimate.terms if term in steady and estimate.method != "local"]


def gap_figure(
    means: Sequence[Gap], curves: Sequence[Gap], times: Floats, label: str, time_label: str = "time"
) -> ShownFigure:
    """A forest of the first `means`, above panels for the first `curves`."""
    means, curves = means[: _ROWS_PER_COLUMN * _MOST_COLUMNS], curves[:_MOST_PANELS]
    columns, across = math.ceil(len(means) / _ROWS_PER_COLUMN), min(len(curves), 3)
    rows = math.ceil(len(means) / max(columns, 1))
    heights = [0.22 * rows + 0.9] * bool(means) + [2.1] * math.ceil(len(curves) / 3)
    size = max(6.5, 3.4 * columns, 3.4 * across), sum(heights)
    figure = ShownFigure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    forests = grid[0].subgridspec(1, max(columns, 1))
    for column in range(columns):
        axes = figure.add_subplot(forests[column], sharex=figure.axes[0] if column else None)
        _draw_forest(axes, means[column * rows : (column + 1) * rows], rows, label)
    lines = [grid[row].subgridspec(1, across) for row in range(bool(means), len(heights))]
    for index, gap in enumerate(curves):
        axes = figure.add_subplot(lines[index // 3][index % 3])
        _draw_curve(axes, gap, times)
        tidy(axes, gap.name, RED if gap.significant else "black")
        axes.set_xlabel(time_label, fontsize=9)
        axes.set_ylabel(label if index % 3 == 0 else "", fontsize=9)
    return figure


def function_figure(estimate: Estimate, terms: Sequence[str]) -> ShownFigure:
    """Each function with its difference below it, on whose scale the band can be seen."""
    across, gaps = min(len(terms), 4), estimate_gaps(estimate, terms)
    figure, panels = panel_grid(2 * across * math.ceil(len(terms) / across), across, 1.7)
    for index, gap in enumerate(gaps):
        above = 2 * across * (index // across) + index % across
        draw_panel(panels[above], estimate, gap.name)
        _draw_curve(panels[above + across], gap, estimate.times)
        tidy(panels[above + across], f"{gap.name}: {gap_label(estimate)}", GREY)
    for axes in (axes for axes in panels if not axes.has_data()):
        axes.remove()
    figure.supxlabel(band_label(estimate), fontsize=9)
    return figure


def _draw_forest(axes: Axes, gaps: Sequence[Gap], rows: int, label: str) -> None:
    axes.axvline(0, color="black", linewidth=0.8, linestyle="--")
    for row, gap in enumerate(gaps):
        if math.isfinite(gap.stderr):  # a value that is anyone's guess must not set the scale
            axes.errorbar(gap.mean, row, xerr=1.96 * gap.stderr, fmt="o", color=gap.color, ms=4)
        else:
            axes.annotate("undetermined", (0.02, row), xycoords=("axes fraction", "data"),
                          va="center", fontsize=8, color=GREY)  # fmt: skip
    tidy(axes, "")
    axes.set_yticks(np.arange(len(gaps)), [gap.name for gap in gaps])
    axes.set_ylim(rows - 0.4, -0.6)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.set_xlabel(f"{label}, with 95% interval", fontsize=9)


def _draw_curve(axes: Axes, gap: Gap, times: Floats) -> None:
    low, high = gap.values - 1.96 * gap.errors, gap.values + 1.96 * gap.errors
    axes.fill_between(times, low, high, color=gap.color, alpha=0.22, linewidth=0)
    axes.plot(times, gap.values, color=gap.color, linewidth=1.6, marker="o" * (len(times) == 1))
    axes.axhline(0, color="black", linewidth=1, linestyle="--")


def difference_figure(estimate: Estimate) -> ShownFigure:
    if not estimate.terms:
        return rate_figure(estimate)
    steady = steady_terms(estimate)
    means = estimate_gaps(estimate, steady)
    curves = estimate_gaps(estimate, [term for term in estimate.terms if term not in steady])
    return gap_figure(
        means, curves, estimate.times, gap_label(estimate), labelled(estimate, "time")
    )
