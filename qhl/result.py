"""The result that users hold: an estimate that can show, convert and save itself."""

import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.interpolate import make_interp_spline

from qhl.errors import InputError, check_integer, check_number, shown
from qhl.estimate.estimate import Estimate
from qhl.files.disk import StrPath, as_path, locked, write_atomically
from qhl.files.experiment_file import experiment_text, sampled
from qhl.files.results import REPORT, check_results_folder, coefficient_rows, write_tables
from qhl.machine import require_memory, single_threaded_blas
from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment
from qhl.model.hamiltonian import as_terms, coefficient_table, with_values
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
            over the window, with `p_value` and `significant`. Where only the sign is open,
            `stderr` covers both signs, and `size_stderr` is the error of the size.
        parameters: For each named parameter, its `value`, `stderr` and `start`, its
            `correlations` with the others, and `size_stderr` as for a term.
        rates: For each decay rate learned as a function, such as "relaxation 0", its `values`
            and `stderr` at `times`.
        converged: False if the search ended short of an optimum. There are then no error bars.
        significant_terms: The terms that differ from what was programmed.
        fits, p_value, chi2_per_dof: The goodness of fit; None if it could not be tested.
        test: In words, the test that gave that p-value.
        verdict: "good"; "approximate", if the model falls short but the error bars include that;
            "wrong", if the values cannot be trusted; or "untested".
        misfit, causes: The most that this adds to any term's rms error, or None; and what the
            model was found to lack.
        unidentifiable: Terms and named parameters that this data cannot determine.
        suggested_terms: Terms that the model seems to lack, most significant first.
        suggested_as_functions: Those of them that seem to change in time.
        time_offset: Its value and standard error, if it was learned.
        valid_until: The time past which a large system's truncation spoils the result, if any.
        noise: Each figure's `name`, `qubit`, `value` and `stderr`, averaged over the window, with
            its `unit` and any `partner` qubit. The manual's page on IBM lists the names.
        warnings, notes: Reasons for doubt, the gravest first; and choices that qhl made.
        records, fitted: The data, with repeats merged, and the fit's value for each row.
        provenance: Where the data came from, and the versions that fitted it.
    """

    experiment: Experiment
    provenance: Mapping[str, str] = field(default_factory=dict)
    fingerprints: Mapping[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        return "\n".join([text.summary_text(self), *(f"Warning: {w}" for w in self.warnings)])

    def _repr_html_(self) -> str:
        return page.answer_html(self)

    def __getstate__(self) -> dict[str, Any]:
        """Functions that cannot be pickled, such as lambdas, become their samples."""
        try:
            pickle.dumps(self.experiment)
        except (pickle.PicklingError, AttributeError, TypeError):
            experiment = sampled(self.experiment, float(self.records.time.max()))
            if callable(experiment.step):
                from qhl.circuits.steps import with_step_text

                experiment = with_step_text(experiment)
            return vars(self) | {"experiment": experiment}
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release's pickle lacks the later attributes."""
        vars(self).update({"parameters": {}, "rates": {}} | state)
        vars(self).setdefault(
            "verdict", {True: "good", False: "wrong", None: "untested"}[self.fits]
        )

    def at(self, time: float) -> dict[str, float]:
        """Every coefficient at a time in the window, those that were not learned included.

        A time past `valid_until` is refused.
        """
        end = float(self.records.time.max())
        if not 0 <= check_number(time, "time") <= end * (1 + 1e-9):
            raise InputError(f"time: {time:g} lies outside the measured window, 0 to {end:g}")
        held = self.times <= (end if self.valid_until is None else self.valid_until) * (1 + 1e-9)
        if self.valid_until is not None and not (
            time <= self.valid_until * (1 + 1e-9) and held.any()
        ):
            raise InputError(
                f"time: is {time:g}, but the result holds only up to t = {self.valid_until:g}"
            )
        numbers = {name: entry.value for name, entry in self.parameters.items()}
        hamiltonian, terms = (
            with_values(self.experiment.hamiltonian, numbers),
            self.experiment.terms,
        )
        known = coefficient_table(hamiltonian, terms, np.array([time]))[:, 0]
        coefficients = dict(zip(terms, known.tolist(), strict=True))
        # Only the difference is interpolated, so programmed edges stay sharp.
        times = self.times[held]
        gaps = (self.values[:, held] - coefficient_table(hamiltonian, self.terms, times)).T
        if not self.terms:
            return coefficients
        gap = make_interp_spline(times, gaps, min(3, len(times) - 1), check_finite=False)(time)
        for term, value in zip(self.terms, gap.tolist(), strict=True):
            coefficients[term] += value
        return coefficients

    def sample(self, count: int, seed: int | np.random.Generator = 0) -> Floats:
        """Joint draws of all learned coefficients, in shape (draw, term, time).

        They take in every smoothing, and any sign that is open. They are NaN where `stderr` is.
        """
        if self.posterior is None:
            raise InputError("this result holds no joint posterior; fit with smooth or trajectory")
        if not isinstance(seed, np.random.Generator):
            seed = np.random.default_rng(check_integer(seed, "seed", minimum=0))
        count = check_integer(count, "count")
        require_memory(50 * count * self.values.size, "the draws", "ask for fewer")
        with single_threaded_blas():
            return np.where(np.isnan(self.stderr), np.nan, self.posterior.draw(count, seed))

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
        if not chosen and self.rates:
            return plots.rate_figure(self)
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
