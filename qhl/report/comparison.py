"""What changed between two results, as a table and as a plot."""

import io
from dataclasses import dataclass
from pathlib import Path

from qhl.errors import counted
from qhl.estimate.settings import SIGNIFICANCE
from qhl.files.disk import StrPath, as_path, write_atomically
from qhl.model.arrays import Floats
from qhl.model.chip_map import ChipMap
from qhl.report.chip_map import Mark, chip_figure
from qhl.report.differences import Gap, gap_figure
from qhl.report.plots import ShownFigure
from qhl.report.text import aligned, p_text, with_error

_MOST_ROWS = 25


@dataclass(frozen=True)
class Change:
    """One term's means over the common window, and the error of their difference. `p_value` tests
    for a change of any shape, is corrected for the number of terms, and is None if undetermined."""

    term: str
    before: float
    after: float
    stderr: float
    p_value: float | None

    @property
    def change(self) -> float:
        return self.after - self.before

    @property
    def significant(self) -> bool:
        return self.p_value is not None and self.p_value < SIGNIFICANCE


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns.

    Attributes:
        terms, times: The axes of `values`, which are the second result less the first, and of
            their `stderr`.
        changes: For each term: `before`, `after`, `change`, `stderr`, `p_value`, `significant`.
        significant_terms: The terms that changed.
        warnings: Reasons for doubt.
    """

    terms: tuple[str, ...]
    times: Floats
    values: Floats
    stderr: Floats
    changes: tuple[Change, ...]
    warnings: tuple[str, ...]
    _map: tuple[ChipMap, tuple[Mark, ...]] | None = None

    @property
    def significant_terms(self) -> tuple[str, ...]:
        return tuple(entry.term for entry in self.changes if entry.significant)

    def __repr__(self) -> str:
        return "\n".join([self.table(), *(f"Warning: {warning}" for warning in self.warnings)])

    def table(self) -> str:
        changed, terms = self.significant_terms, counted(len(self.terms), "term")
        tested = sum(entry.p_value is not None for entry in self.changes)
        headline = f"No term changed significantly ({counted(tested, 'term')} compared)."
        if not tested:
            headline = "No term is determined in both results, so none could be compared."
        if changed:
            names = ", ".join(changed[:8]) + ", …" * (len(changed) > 8)
            headline = f"{len(changed)} of {terms} changed: {names}."
        ranked = self._ranked()
        rows = [
            ("term", "before", "after", "change", "p", ""),
            *map(self._row, ranked[:_MOST_ROWS]),
        ]
        more = [f"… and {counted(len(ranked) - _MOST_ROWS, 'term')} more"] * (
            len(ranked) > _MOST_ROWS
        )
        closing = "Values are averages over the window. p tests for a change at any time."
        return "\n".join([headline, "", *aligned(rows, "<>>>><"), *more, "", closing])

    def plot(self) -> ShownFigure:
        """The mean changes, and a panel for each term whose change varies in time. For tiled
        results it is a map of the chip."""
        if self._map:
            return chip_figure(*self._map, "largest change of a coefficient")
        ranked = self._ranked()
        gaps = [
            Gap(entry.term, entry.change, entry.stderr, entry.significant, *self._curve(entry))
            for entry in ranked
        ]
        curves = [gap for gap in gaps if gap.significant and _varies(gap.values, gap.errors)]
        return gap_figure(gaps, curves, self.times, "second − first")

    def save(self, out: StrPath) -> Path:
        """Save the plot as a PNG, PDF or SVG file, or as comparison.png in a folder."""
        path, content = as_path(out, "out"), io.BytesIO()
        if path.suffix.lower() not in (".png", ".pdf", ".svg"):
            path /= "comparison.png"
        self.plot().savefig(content, format=path.suffix[1:].lower(), dpi=110)
        write_atomically(path, content.getvalue())
        return path

    def _ranked(self) -> list[Change]:
        return sorted(self.changes, key=lambda c: c.p_value or 0 if c.significant else 1)

    def _curve(self, entry: Change) -> tuple[Floats, Floats]:
        row = self.terms.index(entry.term)
        return self.values[row], self.stderr[row]

    def _row(self, entry: Change) -> tuple[str, ...]:
        remark = "undetermined" if entry.p_value is None else "changed" * entry.significant
        values, stderr = self._curve(entry)
        if entry.significant and (abs(values - entry.change) > 3 * stderr).any():
            peak = abs(values).argmax()
            remark += f", most at t = {self.times[peak]:.3g} ({values[peak]:+.2g})"
        change = with_error(entry.change, entry.stderr, "+")
        return (
            entry.term,
            f"{entry.before:z.4g}",
            f"{entry.after:z.4g}",
            change,
            p_text(entry.p_value),
            remark,
        )


def _varies(values: Floats, stderr: Floats) -> bool:
    return bool(values.max() - values.min() > stderr.min())
