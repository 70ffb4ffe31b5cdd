"""The result that users hold: an estimate that can show, convert and save itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.interpolate import make_interp_spline

from qhl.errors import InputError, check_number, shown
from qhl.estimate.estimate import Estimate
from qhl.files.disk import StrPath, as_path, locked, write_atomically
from qhl.files.experiment_file import experiment_text
from qhl.files.results import REPORT, check_results_folder, coefficient_rows, write_tables
from qhl.model.hamiltonian import as_terms, coefficient_table
from qhl.report import page, plots, text

if TYPE_CHECKING:
    from qiskit.quantum_info import SparsePauliOp


@dataclass(frozen=True, eq=False, repr=False)
class Result(Estimate):
    """A reconstructed Hamiltonian, as `run` and `fit` return it.

    Attributes:
        method: The estimator that made it.
        experiment: As the estimator saw it, with nothing planted.
        terms, times: The axes of `values`, `stderr` and `programmed`.
        values: The whole coefficients, programmed part included.
        stderr: Their standard errors; NaN where unknown.
        differences: For each term, `programmed`, `learned`, `difference` and `stderr` averaged
            over the window, with `p_value` and `significant`.
        significant_terms: The terms that differ from what was programmed.
        fits, p_value, chi2_per_dof: The goodness of fit; None if it could not be tested.
        unidentifiable: Terms that this data cannot determine.
        suggested_terms: Terms that the model seems to lack, most significant first.
        suggested_as_functions: Those of them that seem to change in time.
        time_offset: Its value and standard error, if it was learned.
        valid_until: The time past which a large system's truncation spoils the result, if any.
        noise: Each learned noise parameter's `name`, `qubit`, `value` and `stderr`. The names
            are relaxation, dephasing and depolarizing (rates per unit of time); weak_gain and
            weak_offset (the ancilla's readout); direct_gain and direct_offset (the qubit's own).
        warnings, notes: Reasons for doubt, the gravest first; and choices that qhl made.
        records, fitted: The data, with repeats merged, and the fit's value for each row.
        provenance: Where the data came from, and the versions that fitted it.
    """

    provenance: Mapping[str, str] = field(default_factory=dict)
    fingerprints: Mapping[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        return "\n".join([text.summary_text(self), *(f"Warning: {w}" for w in self.warnings)])

    def _repr_html_(self) -> str:
        return page.answer_html(self)

    def at(self, time: float) -> dict[str, float]:
        """Every coefficient at a time in the window, those that were not learned included."""
        end = float(self.records.time.max())
        if not 0 <= check_number(time, "time") <= end * (1 + 1e-9):
            raise InputError(f"time: {time:g} lies outside the measured window, 0 to {end:g}")
        terms = self.experiment.terms
        known = coefficient_table(self.experiment.hamiltonian, terms, np.array([time]))[:, 0]
        coefficients = dict(zip(terms, known.tolist(), strict=True))
        # Only the difference is interpolated, so programmed edges stay sharp.
        degree = min(3, len(self.times) - 1)
        gaps = (self.values - self.programmed).T
        gap = make_interp_spline(self.times, gaps, degree, check_finite=False)(time)
        for term, value in zip(self.terms, gap.tolist(), strict=True):
            coefficients[term] += value
        return coefficients

    def to_sparse_pauli_op(self, time: float) -> "SparsePauliOp":
        """H(time)."""
        from qhl.circuits.operators import to_sparse_pauli_op

        return to_sparse_pauli_op(self.at(time), qubits=self.experiment.qubits)

    def to_frame(self) -> Any:
        """A pandas data frame with the columns of coefficients.csv, and `programmed`."""
        import pandas

        frame = pandas.DataFrame(
            coefficient_rows(self), columns=["time", "term", "value", "stderr"]
        )
        return frame.assign(programmed=self.programmed.ravel())

    def plot(self, terms: str | Sequence[str] | None = None, axes: Any = None) -> Figure:
        """Learned against programmed, with 95% bands.

        `axes` may be one Axes for all the terms, or one for each. By default a figure is made.
        """
        chosen = (
            self.terms if terms is None else as_terms([terms] if isinstance(terms, str) else terms)
        )
        for term in set(chosen) - set(self.terms):
            raise InputError(f"{term!r} was not learned; the terms are {shown(self.terms)}")
        if axes is None:
            return plots.coefficient_figure(self, chosen)
        panels: list[Axes] = list(np.ravel(axes))
        if len(panels) == 1 and len(chosen) > 1:
            for index, term in enumerate(chosen):
                plots.draw_coefficient(panels[0], self, term, f"C{index}")
            panels[0].legend()
        elif len(panels) < len(chosen):
            raise InputError(f"axes: {len(panels)} are too few for {len(chosen)} terms")
        else:
            for panel, term in zip(panels, chosen, strict=False):
                plots.draw_panel(panel, self, term)
        figure = panels[0].get_figure(root=True)
        assert figure is not None
        return figure

    def plot_records(self) -> Figure:
        """The records against the fit, for the probes that fit worst."""
        return plots.record_figure(self)

    def plot_residuals(self) -> Figure:
        """The residuals by qubit, time and probe."""
        return plots.residual_figure(self)

    def save(self, out: StrPath) -> None:
        """Write coefficients.csv, summary.json and report.html into a folder."""
        folder = as_path(out, "out")
        check_results_folder(folder, dict(self.fingerprints))
        with locked(folder):
            write_result(folder, self)


def write_result(folder: Path, result: Result) -> None:
    """For a caller that has checked the folder and holds its lock."""
    write_tables(folder, result, dict(result.fingerprints))
    html = page.report_html(result, result.provenance, experiment_text(result.experiment))
    write_atomically(folder / REPORT, html)
