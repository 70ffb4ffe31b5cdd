"""Plots of a result. They use no global state of matplotlib."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qhl.errors import InputError
from qhl.estimate.estimate import Estimate
from qhl.estimate.likelihood.observations import observable_names
from qhl.model.measurement import weak_strength
from qhl.model.units import unit_text
from qhl.records.averaged import Records
from qhl.records.residuals import expected_ranges, misfits
from qhl.records.settings import column_key

BLUE, RED, GREY = "#1f6fb2", "#c8402a", "#777777"
_MOST_SERIES = 6
_MOST_POINTS = 200


class ShownFigure(Figure):
    """A figure that a notebook displays although pyplot does not know it."""

    def _repr_png_(self, dpi: int = 80) -> bytes:
        buffer = io.BytesIO()
        self.savefig(
            buffer,
            format="png",
            dpi=dpi,
            metadata={"Software": None},
            pil_kwargs={"compress_level": 3},
        )
        return buffer.getvalue()


def panel_grid(count: int, columns: int = 3, height: float = 2.1) -> tuple[ShownFigure, list[Axes]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    size = np.array([max(3.4 * columns, 5), height * rows + 0.7])
    figure = ShownFigure(figsize=tuple(size))
    # Fixed margins, in inches: an automatic layout would double the time that a report takes.
    (left, bottom), (right, top) = (0.85, 0.65) / size, 1 - (0.15, 0.5) / size
    figure.subplots_adjust(left, bottom, right, top, wspace=0.22, hspace=0.42)
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def tidy(axes: Axes, title: str, color: str = "black") -> None:
    # A fixed title and few ticks, since placing these is most of the time that a report takes.
    axes.set_title(title, loc="left", y=1, fontsize=10, color=color)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
    axes.ticklabel_format(useOffset=False)


def labelled(estimate: Estimate, name: str, unit: str = "{}") -> str:
    """With the unit, in which {} is that of time, if the experiment has one."""
    own = estimate.experiment.unit
    return f"{name}, {unit.format(unit_text(own))}" if own else name


def band_label(estimate: Estimate) -> str:
    reference = "programmed" if estimate.experiment.hamiltonian else "zero"
    return f"{labelled(estimate, 'time')}  (solid: learned, with 95% band; dashed: {reference})"


def draw_coefficient(axes: Axes, estimate: Estimate, term: str, color: Any = None) -> None:
    """One term's learned curve and 95% band, against what was programmed."""
    index, times = estimate.terms.index(term), estimate.times
    lost, differs = term in estimate.unidentifiable, term in estimate.significant_terms
    label = "learned" if color is None else term
    color = color or (GREY if lost else RED if differs else BLUE)
    values, band = estimate.values[index], 1.96 * estimate.stderr[index]
    marker = "o" if len(times) == 1 else None
    axes.fill_between(times, values - band, values + band, color=color, alpha=0.22, linewidth=0)
    axes.plot(times, values, color=color, linewidth=1.6, label=label, marker=marker)
    axes.plot(times, estimate.programmed[index], "k--", linewidth=1, marker=marker)
    if estimate.valid_until is not None:
        axes.axvspan(estimate.valid_until, times[-1], color="0.92", zorder=0)


def draw_panel(axes: Axes, estimate: Estimate, term: str) -> None:
    draw_coefficient(axes, estimate, term)
    if term in estimate.unidentifiable:
        tidy(axes, f"{term}: undetermined", GREY)
    elif term in estimate.significant_terms:
        tidy(axes, f"{term}: differs" + " from zero" * (not estimate.experiment.hamiltonian), RED)
    else:
        tidy(axes, term)


def coefficient_figure(estimate: Estimate, terms: Sequence[str]) -> ShownFigure:
    figure, panels = panel_grid(len(terms), 4 if len(terms) in (4, 7, 8) or len(terms) > 9 else 3)
    for axes, term in zip(panels, terms, strict=True):
        draw_panel(axes, estimate, term)
    figure.supxlabel(band_label(estimate), fontsize=9)
    figure.supylabel(labelled(estimate, "coefficient", "rad/{}"), fontsize=9, x=0.005)
    return figure


def chosen_figure(estimate: Estimate, terms: Sequence[str], axes: Any) -> Figure:
    """On the user's axes, if any: one for all the terms, or one for each."""
    if not terms and estimate.rates:
        return rate_figure(estimate)
    if axes is None:
        return coefficient_figure(estimate, terms)
    panels: list[Axes] = list(np.ravel(axes))
    if len(panels) == 1 and len(terms) > 1:
        for index, term in enumerate(terms):
            draw_coefficient(panels[0], estimate, term, f"C{index}")
        panels[0].legend()
    elif len(panels) < len(terms):
        raise InputError(f"axes: {len(panels)} are too few for {len(terms)} terms")
    else:
        for panel, term in zip(panels, terms, strict=False):
            draw_panel(panel, estimate, term)
    figure = panels[0].get_figure(root=True)
    assert figure is not None
    return figure


def rate_figure(estimate: Estimate) -> ShownFigure:
    figure, panels = panel_grid(len(estimate.rates))
    for axes, (name, rate) in zip(panels, estimate.rates.items(), strict=True):
        low, high = rate.values - 1.96 * rate.stderr, rate.values + 1.96 * rate.stderr
        axes.fill_between(estimate.times, low, high, color=BLUE, alpha=0.22, linewidth=0)
        axes.plot(estimate.times, rate.values, color=BLUE, linewidth=1.6)
        tidy(axes, name.replace(" ", " of qubit "))
    figure.supxlabel(f"{labelled(estimate, 'time')}  (with 95% band)", fontsize=9)
    figure.supylabel(labelled(estimate, "rate", "1/{}"), fontsize=9, x=0.005)
    return figure


def record_figure(estimate: Estimate, most: int = 12) -> ShownFigure:
    """Records against the fit: a panel for each of the probes that fit worst."""
    records = _records(estimate)
    names, observable = observable_names(records)
    misses = ((records.z - estimate.fitted) / np.nan_to_num(records.stderr, nan=1.0)) ** 2
    # A sweep has a panel for each probe and setting, but `end` is the time itself.
    swept = [
        key for name in estimate.experiment.swept if (key := column_key(name)) in records.columns
    ]
    keys = np.column_stack([records.probe_index, *(records.columns[key] for key in swept)])
    groups, rows_of = np.unique(keys, axis=0, return_inverse=True)
    worst = np.argsort(-np.bincount(rows_of, misses) / np.bincount(rows_of))[:most]
    by_series = np.bincount(observable, misses) / np.bincount(observable)
    series = np.sort(np.argsort(-by_series)[:_MOST_SERIES])
    figure, panels = panel_grid(len(worst), 4 if len(worst) > 9 else 3)
    handles = {}
    for axes, group in zip(panels, worst, strict=True):
        for color, which in enumerate(series):
            rows = np.flatnonzero((rows_of == group) & (observable == which))
            rows = rows[np.argsort(records.time[rows], kind="stable")]
            if len(rows) == 0:
                continue
            dots = rows[:: math.ceil(len(rows) / _MOST_POINTS)]
            time, z, error = records.time[dots], records.z[dots], records.stderr[dots]
            bars = np.transpose([z - error, z + error, np.nan * z]).ravel()
            style: dict[str, Any] = {"color": f"C{color}", "alpha": 0.7, "markersize": 3, "lw": 0.6}
            axes.plot(np.repeat(time, 3), bars, "-", time, z, ".", **style)
            line = axes.plot(records.time[rows], estimate.fitted[rows], f"C{color}", linewidth=1.1)
            handles[f"⟨{names[which]}⟩"] = line[0]
        probe = records.probes[int(groups[group, 0])]
        label = [probe if len(probe) < 33 else f"probe {groups[group, 0]:.0f}"]
        label += [
            f"{name} = {value:.4g}" for name, value in zip(swept, groups[group, 1:], strict=True)
        ]
        tidy(axes, ", ".join(label))
    figure.legend(
        handles.values(), handles, loc="upper right", ncols=6, frameon=False, borderaxespad=0
    )
    curve = "filtered" if estimate.method == "local" else "fit"
    figure.supxlabel(f"{labelled(estimate, 'time')}  (points: records; lines: {curve})", fontsize=9)
    return figure


def residual_figure(estimate: Estimate) -> ShownFigure:
    """By qubit, time and probe, as far as there are several of each."""
    found = misfits(records := _records(estimate), estimate.fitted)
    setup = estimate.experiment
    strength = weak_strength(setup.monitoring, setup.dt).max() if setup.has_steps else 0.0
    ranges = expected_ranges(records, estimate.fitted, float(strength))
    names = [name for name in ("qubit", "time", "probe") if len(found[name]) > 1] or ["time"]
    figure = ShownFigure(figsize=(4.5 * len(names), 2.5), layout="constrained")
    top = 1.1 * max(max(2.0, *found[name].values(), *ranges[name][1]) for name in names)
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        keys, means = list(found[name]), np.array(list(found[name].values()))
        (low, high), places = ranges[name], np.array(keys)
        if name == "time":
            axes.fill_between(places, low, high, color="0.88", linewidth=0)
        else:
            places = (
                places if name == "qubit" else np.array([records.probes.index(k) for k in keys])
            )
            axes.bar(places, high - low, 0.9, low, color="0.88")
        axes.scatter(places, means, 12, np.where(means > high, RED, BLUE), zorder=3)
        axes.axhline(1, color="black", linewidth=0.8, linestyle="--")
        axes.set_ylim(0, top if math.isfinite(top) else None)
        worst = keys[int(means.argmax())]
        tidy(
            axes,
            f"by probe (worst: {worst})" if name == "probe" and len(worst) < 33 else f"by {name}",
        )
        if name != "time":
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    return figure


def _records(estimate: Estimate) -> Records:
    if not len(estimate.records):
        raise InputError("this result is from qhl 0.1, and holds no records; fit its data again")
    return estimate.records
