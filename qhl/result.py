"""The result that users hold: an estimate that can show, convert and save itself."""

import math
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline

from qhl.circuits.step_text import with_step_text
from qhl.dynamics.prediction import predicted_draws
from qhl.errors import InputError, check_integer, check_number, located, shown
from qhl.estimate.estimate import Estimate
from qhl.estimate.inference.parameter_draws import parameter_shifts
from qhl.estimate.inference.posterior import Draws
from qhl.files.disk import StrPath, as_path, locked, write_atomically
from qhl.files.experiment_file import experiment_text, sampled
from qhl.files.results import REPORT, check_results_folder, coefficient_rows, write_tables
from qhl.files.saved import save_estimate
from qhl.machine import require_memory, single_threaded_blas
from qhl.model.arrays import Flags, Floats
from qhl.model.experiment import MAX_STEPS, Experiment
from qhl.model.hamiltonian import as_hamiltonian, as_terms, with_values
from qhl.model.probes import parse_probe
from qhl.model.setup import Setup, missed_areas
from qhl.progress import stage
from qhl.report import exports, survey, text

# Matplotlib and Qiskit take longer to load than a small fit takes, so methods load them on use.
if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from qiskit.quantum_info import SparsePauliOp

_PREDICTION_DRAWS = 500  # which give an error to 3%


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
        angles, infidelity: Each term's mean difference as a gate's angle per step, with its error.
            And where the circuit is the model, the step's `coherent` and `incoherent` process
            infidelity, with `coherent_stderr` and `incoherent_stderr`.
        frequencies: With a unit of time, each term's f in H = 2π·f·term/2 and its error, in Hz.
        physical_qubits: Where the system ran on a device, or None.
        time_offset: Its value and standard error, if it was learned.
        valid_until: The time past which a large system's truncation spoils the result, if any.
        noise: Each figure's `name`, `qubit`, `value` and `stderr`, averaged over the window, with
            its `unit` and any `partner` qubit. The manual's page on IBM lists the names.
        warnings, notes: Reasons for doubt, the gravest first; and choices that qhl made.
        records, fitted: The data, with repeats merged, and the fit's value for each row.
        patches, chip: Of a tiled run: a Result for each patch, the worst first; and the chip's
            `name` and what was `left_out`. `values` are then averages over the chip, a term is
            significant if it is on any patch, and `records` are those of the first patch.
        provenance: Where the data came from, and the versions that fitted it.

    Example:
        >>> result = qhl.run("experiment.toml")
        >>> row = result.terms.index("X1")
        >>> upper = result.values[row] + 1.96 * result.stderr[row]  # at result.times
    """

    experiment: Experiment
    patches: tuple["Result", ...] = ()
    provenance: Mapping[str, str] = field(default_factory=dict)
    fingerprints: Mapping[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        return "\n".join([summary_of(self), *(f"Warning: {w}" for w in self.warnings)])

    def patch(self, qubits: str | Sequence[int]) -> "Result":
        """The patch of a tiled run on these physical qubits, given as (104, 105) or "104 105"."""
        wanted = qubits.replace(",", " ").split() if isinstance(qubits, str) else map(str, qubits)
        names = {frozenset(map(str, own.physical_qubits or ())): own for own in self.patches[::-1]}
        if found := names.get(frozenset(wanted)):
            return found
        reason = "; `chip.left_out` may say why" if self.chip else ", as its run was not tiled"
        raise InputError(f"qubits: this result has no patch on {shown(qubits)}{reason}")

    def _repr_html_(self) -> str:
        from qhl.report import page

        return page.answer_html(self)

    def __getstate__(self) -> dict[str, Any]:
        """Functions that cannot be pickled, such as lambdas, become their samples. The posterior
        becomes its draws, which depend on no internal class."""
        state = {f.name: getattr(self, f.name) for f in fields(self)}
        state |= {"posterior": self.posterior and Draws(self.posterior.pool)}
        try:
            pickle.dumps(self.experiment)
        except (pickle.PicklingError, AttributeError, TypeError):
            state["experiment"] = with_step_text(sampled(self.experiment, self.end))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release's pickle lacks the later attributes."""
        vars(self).update({"parameters": {}, "rates": {}} | state)
        vars(self).setdefault(
            "verdict", {True: "good", False: "wrong", None: "untested"}[self.fits]
        )

    @property
    def end(self) -> float:
        """The end of the measured window."""
        if len(self.records):
            return float(self.records.time.max())
        return float(self.times[-1] + self.times[0] * (self.method != "local"))

    def at(self, time: float) -> dict[str, float]:
        """Every coefficient at a time in the window, those that were not learned included.

        Where the circuit is the model, they are those of its errors. A time past `valid_until` is
        refused.
        """
        self._check_time(check_number(time, "time"), "time")
        setup, at = self._learned_setup, np.array([time])
        known = dict(zip(setup.terms, setup.applied(setup.terms, at)[:, 0].tolist(), strict=True))
        for term in self._missed:  # what no step applied did not run
            known[term] = setup.applied([term], setup.midpoints[setup.step_at(at)]).item()
        gaps = self._gaps(self.values[None])(at)[0, :, 0].tolist()
        return known | {term: known[term] + gap for term, gap in zip(self.terms, gaps, strict=True)}

    def predict(self, probe: str, observable: Any, times: ArrayLike) -> tuple[Floats, Floats]:
        """Means and standard errors under the learned H(t), with no monitoring and no noise.

        The state evolves as the experiment did, in its own steps if it has them. If only constants
        were learned, the times may pass the measured window.

        Args:
            probe: The initial state, such as "X0+ Z1-".
            observable: A term such as "Z0 Z1", a mapping of terms to numbers, or a SparsePauliOp.
            times: One or several. The results have their shape. An error is NaN if an
                undetermined term leaves it unknown.
        """
        setup, shape = self._learned_setup, np.shape(times)
        with located("probe"):
            probe = parse_probe(probe, setup.qubits)
        with located("observable"):
            given = as_hamiltonian(
                {observable: 1} if isinstance(observable, str) else observable, setup.qubits
            )
            weights = {term: check_number(value, repr(term)) for term, value in given.items()}
        at = np.array([check_number(time, "times", minimum=0) for time in np.ravel(times)])
        if not len(at):
            return at, at
        if (
            setup.varying_terms
            or setup.parameters
            or self.valid_until
            or isinstance(setup.step, tuple)
        ):
            self._check_time(float(at.max()), "times")
        elif setup.evolution != "continuous":
            steps = max(1, math.ceil(at.max() / setup.dt - 1e-9))
            setup = replace(
                setup,
                steps=check_integer(steps, "times, in steps", maximum=MAX_STEPS),
                duration=steps * setup.dt,
            )
        draws = self.values[None] if self.posterior is None else self.sample(_PREDICTION_DRAWS)
        known = self.posterior is not None and np.isfinite(draws[:, :, self._held]).all()
        gaps = self._drawn_gaps(draws) if known else self._gaps(self.values[None])
        found, cut_off = predicted_draws(setup, gaps, probe, weights, at)
        stderr = np.hypot(found.std(axis=0), cut_off) if known else np.full(len(at), np.nan)
        return found.mean(axis=0).reshape(shape), stderr.reshape(shape)

    def corrected_step(self) -> Any:
        """What to program so that the significant errors cancel. The others are left alone.

        With a step of your own it is a QuantumCircuit, or a list of one for each step if they
        differ. Errors go into the angles of its gates where they can. Otherwise it is a
        Hamiltonian, as `Experiment` takes it.
        """
        from qhl.circuits.correction import Errors, corrected_circuits, corrected_hamiltonian

        if self.chip:
            raise InputError("each patch has a correction of its own; take one with patch(qubits)")
        if self.verdict == "wrong" or not self.converged:
            raise InputError(
                "this result cannot be trusted, so it gives no correction; see its warnings"
            )
        if not (self.experiment.hamiltonian or self.experiment.errors):
            raise InputError("this fit was blind, so there is nothing programmed to correct")
        gaps, stderr = (
            dict(zip(self.terms, part, strict=True))
            for part in (self.values - self.programmed, self.stderr)
        )
        errors = Errors(self.times, gaps, stderr, self.significant_terms)
        if self.experiment.step is None:
            return corrected_hamiltonian(self.experiment, errors)
        if len(self.times) < self.experiment.step_count:
            raise InputError("the data ends before the last step, so that one has no correction")
        circuits = corrected_circuits(self.experiment, errors)
        return circuits[0] if len(circuits) == 1 else circuits

    def to_qutip(self, *, monitoring: bool = False) -> tuple[Any, list[Any]]:
        """H(t) and the jump operators of the learned decay, with qubit 0 as the first factor::

            hamiltonian, jumps = result.to_qutip()
            qutip.mesolve(hamiltonian, state, times, jumps)

        With `monitoring`, the jumps include the weak measurements.
        """
        return exports.qutip_model(self, self.at, self.valid_until or self.end, monitoring)

    def to_noise_model(self, step: int = 1) -> Any:
        """An Aer NoiseModel with the errors and decay of this step, from 1, and readout errors.

        It follows any operation on all qubits that has the label "step"::

            circuit.unitary(Operator(step), circuit.qubits, label="step")
        """
        return exports.aer_model(
            self, self.at, check_integer(step, "step", maximum=len(self.times)) - 1
        )

    @cached_property
    def _learned_setup(self) -> Setup:
        setup, numbers = self.experiment.setup(), {n: p.value for n, p in self.parameters.items()}
        return replace(setup, hamiltonian=with_values(setup.hamiltonian, numbers))

    @cached_property
    def _missed(self) -> list[str]:
        return list(missed_areas(self._learned_setup))

    @property
    def _held(self) -> Flags:
        return self.times <= (self.end if self.valid_until is None else self.valid_until) * (
            1 + 1e-9
        )

    def _check_time(self, time: float, place: str) -> None:
        if not 0 <= time <= self.end * (1 + 1e-9):
            raise InputError(
                f"{place}: {time:g} lies outside the measured window, 0 to {self.end:g}"
            )
        if self.valid_until is not None and not (
            time <= self.valid_until * (1 + 1e-9) and self._held.any()
        ):
            raise InputError(
                f"{place}: is {time:g}, but the result holds only up to t = {self.valid_until:g}"
            )

    def _gaps(self, draws: Floats) -> Callable[[Floats], Floats]:
        """From the formulas. Only these are interpolated, so programmed edges stay sharp."""
        times = self.times[self._held]
        gaps = draws[:, :, self._held] - self._learned_setup.applied(self.terms, times)
        if not self.terms:
            return lambda at: np.zeros((len(draws), 0, len(at)))
        spline = make_interp_spline(times, gaps, min(3, len(times) - 1), axis=2, check_finite=False)
        return lambda at: spline(np.minimum(at, self.end))

    def _drawn_gaps(self, draws: Floats) -> Callable[[Floats], Floats]:
        """What named parameters explain follows their formulas, which `times` may not resolve."""
        if (
            not self.parameters
            or not np.isfinite([p.stderr for p in self.parameters.values()]).all()
        ):
            return self._gaps(draws)
        setup = self._learned_setup
        gaps = np.nan_to_num(draws - setup.applied(self.terms, self.times))
        shifts = parameter_shifts(self, setup, gaps)
        rest = self._gaps(draws - shifts(self.times))
        return lambda at: rest(at) + shifts(at)

    def sample(self, count: int, seed: int | np.random.Generator = 0) -> Floats:
        """Joint draws of all learned coefficients, in shape (draw, term, time).

        They take in every smoothing, and any sign that is open. They are NaN where `stderr` is.
        They come from a stored pool of up to 2,000, so more than that repeat.
        """
        if self.posterior is None:
            raise InputError("this result holds no joint posterior; fit with smooth or trajectory")
        if not isinstance(seed, np.random.Generator):
            seed = np.random.default_rng(check_integer(seed, "seed", minimum=0))
        count = check_integer(count, "count")
        require_memory(50 * count * self.values.size, "the draws", "ask for fewer")
        with single_threaded_blas():
            pool = self.posterior.pool
        picks = np.resize(seed.permutation(len(pool)), count)
        return np.where(np.isnan(self.stderr), np.nan, pool[picks])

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

    def plot(self, terms: str | Sequence[str] | None = None, axes: Any = None) -> "Figure":
        """Learned against programmed, with 95% bands.

        `axes` may be one Axes for all the terms, or one for each. By default a figure is made,
        which for a tiled run is the map of the chip.
        """
        from qhl.report import chip_map, plots

        if self.chip and terms is None and axes is None:
            return chip_map.survey_figure(self)
        chosen = (
            self.terms if terms is None else as_terms([terms] if isinstance(terms, str) else terms)
        )
        for term in set(chosen) - set(self.terms):
            raise InputError(f"{term!r} was not learned; the terms are {shown(self.terms)}")
        return plots.chosen_figure(self, chosen, axes)

    def plot_differences(self) -> "Figure":
        """Learned less programmed: the constants in one forest plot, and a panel for each function,
        up to twelve. The significant ones come first."""
        from qhl.report import differences

        return differences.difference_figure(self)

    def plot_records(self) -> "Figure":
        """The records against the fit, for the probes that fit worst."""
        from qhl.report import plots

        return plots.record_figure(self)

    def plot_residuals(self) -> "Figure":
        """The residuals by qubit, time and probe."""
        from qhl.report import plots

        return plots.residual_figure(self)

    def save(self, out: StrPath) -> None:
        """Write coefficients.csv, summary.json, report.html and result.npz into a folder."""
        folder = as_path(out, "out")
        check_results_folder(folder, dict(self.fingerprints))
        with locked(folder):
            write_result(folder, self)


def summary_of(result: Result) -> str:
    return survey.survey_text(result) if result.chip else text.summary_text(result)


@stage("writing the report")
def write_result(folder: Path, result: Result) -> None:
    """For a caller that has checked the folder and holds its lock."""
    from qhl.report import page

    write_tables(folder, result, dict(result.fingerprints))
    with single_threaded_blas():
        save_estimate(folder, result)
    html = page.report_html(result, result.provenance, experiment_text(result.experiment))
    write_atomically(folder / REPORT, html)
