"""The `local` estimator: the paper's six steps, with error bars and warnings around them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from qhl.dynamics.simulation import exact_expectations
from qhl.errors import InputError
from qhl.estimate.estimate import Difference, Estimate
from qhl.estimate.local_series import Series, even_series, filter_window, filtered
from qhl.estimate.local_steps import LocalProblems, Reconstruction, local_problems, reconstruct
from qhl.estimate.observations import observe
from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment
from qhl.model.hamiltonian import coefficient_table
from qhl.records.averaged import Z_AXIS, Records

_DEFAULT_REPLICAS = 50
# Updated numbers per reconstruction up to which the default replicas take seconds.
_CHEAP = 1e8
# A local problem is ill-conditioned once it amplifies noise this much more than at t = 0.
_CONDITION_LOSS = 10.0


def fit_local(records: Records, experiment: Experiment) -> Estimate:
    observations = observe(records, experiment)
    series, options = even_series(observations), experiment.local
    problems = local_problems(experiment, records.probes, series.qubits)
    smoothed = filtered(series.z, series.times, options)
    noise = series.stderr if observations.has_errors else _noise_about(series, smoothed, experiment)
    variances = np.maximum(np.median(noise[1:] ** 2, axis=0), 1e-30)
    if not observations.has_errors:
        variances = 1 / np.maximum(series.repeats, 1e-30)

    def estimate(z: Floats) -> Reconstruction:
        slopes = filtered(z, series.times, options, derivative=1)
        found = reconstruct(problems, series.times, slopes, series.repeats, variances, options)
        return found._replace(values=_with_constants(found.values, series.times, experiment))

    values, smallest = estimate(series.z)
    unidentifiable, warnings = _conditioning(problems, series, smallest)
    notes = ["The local estimator tests neither the fit nor the differences; smooth does both."]
    replicas = options.bootstrap
    if replicas is None:
        work = len(series.times) * (problems.initial.size * len(experiment.terms) + 2e5)
        replicas = _DEFAULT_REPLICAS * (work < _CHEAP)
        notes += [] if replicas else ["For error bars, set local.bootstrap to about 50."]
    stderr, mean_stderr = np.full(values.shape, np.nan), np.full(len(values), np.nan)
    if np.isnan(values).any():
        time = series.times[np.isnan(values[0]).argmax()]
        warnings.insert(0, f"The state update diverged by t = {time:.3g}. Use the method smooth.")
    elif replicas:
        random = np.random.default_rng(experiment.seed)
        draws = np.array(
            [
                estimate(smoothed + noise * random.standard_normal(noise.shape)).values
                for _ in range(replicas)
            ]
        )
        stderr, mean_stderr = draws.std(axis=0, ddof=1), draws.mean(axis=2).std(axis=0, ddof=1)
        warnings += _bias_warning(estimate, values, stderr, series, records, experiment)
    if experiment.learns_noise:
        warnings.append("The local estimator has no model of device noise, and is biased by it.")

    terms = experiment.unknown_terms
    lost = [term in unidentifiable for term in terms]
    stderr[lost], mean_stderr[lost] = np.nan, np.nan
    shown = slice(0 if (observations.step == 0).any() else 1, None)
    times, values = series.times[shown], values[:, shown]
    programmed = coefficient_table(experiment.hamiltonian, terms, times)
    rows = observations.records
    rows = rows.select((rows.axis == Z_AXIS) & np.isin(rows.qubit, series.qubits))
    nearest = np.rint(rows.time / series.times[1]).astype(int)
    return Estimate(
        method="local",
        experiment=experiment,
        terms=terms,
        times=times,
        values=values,
        stderr=stderr[:, shown],
        programmed=programmed,
        differences=tuple(
            Difference(term, float(planned.mean()), float(learned.mean()), float(error), None)
            for term, planned, learned, error in zip(
                terms, programmed, values, mean_stderr, strict=True
            )
        ),
        records=rows,
        fitted=smoothed[nearest, np.searchsorted(series.qubits, rows.qubit), rows.probe_index],
        unidentifiable=unidentifiable,
        warnings=(*warnings, *series.warnings, *observations.warnings),
        notes=tuple(notes),
    )


def _noise_about(series: Series, smoothed: Floats, experiment: Experiment) -> Floats:
    """The records' noise, from what the filter removed."""
    window = filter_window(experiment.local, len(series.times))
    freedom = max(1 - (experiment.local.order + 1) / window, 0.1)
    scatter = np.sqrt(np.mean((series.z - smoothed) ** 2, axis=0) / freedom)
    return np.broadcast_to(scatter, series.z.shape)


def _with_constants(values: Floats, times: Floats, experiment: Experiment) -> Floats:
    """A term in learn.constant gets the average of its differences over time."""
    first = len(experiment.learn)
    programmed = coefficient_table(experiment.hamiltonian, experiment.constant, times)
    values[first:] = programmed + np.mean(values[first:] - programmed, axis=1, keepdims=True)
    return values


def _conditioning(
    problems: LocalProblems, series: Series, smallest: Floats
) -> tuple[tuple[str, ...], list[str]]:
    terms, cutoff = problems.experiment.unknown_terms, problems.experiment.local.cutoff
    cutoff = max(cutoff, 1e-12)
    singular = np.mean(smallest <= cutoff, axis=0) > 0.5
    lost = set(problems.learned[singular].ravel().tolist())
    weak = smallest <= np.maximum(cutoff, np.nan_to_num(smallest[0], posinf=0) / _CONDITION_LOSS)
    warnings = []
    if weak.any():
        step, site = np.unravel_index(weak.argmax(), weak.shape)
        warnings.append(
            f"The local problem of qubit {series.qubits[site]} becomes ill-conditioned at "
            f"t = {series.times[step]:.4g} (smallest singular value {smallest[step, site]:.2g}). "
            "Do not trust coefficients from then on; more varied probes would help."
        )
    return tuple(term for index, term in enumerate(terms) if index in lost), warnings


def _bias_warning(
    estimate: Callable[[Floats], Reconstruction],
    values: Floats,
    stderr: Floats,
    series: Series,
    records: Records,
    experiment: Experiment,
) -> list[str]:
    """Take the estimate as the truth, and see how well it returns from records without noise."""
    curves: dict[str, Any] = {
        term: (series.times, row)
        for term, row in zip(experiment.unknown_terms, values, strict=True)
    }
    replay = replace(
        experiment,
        hamiltonian={**experiment.hamiltonian, **curves},
        duration=series.times[-1],
        steps=len(series.times) - 1,
    )
    observables = [f"Z{qubit}" for qubit in series.qubits]
    try:
        exact = exact_expectations(replay, records.probes, observables).transpose(1, 2, 0)
        returned = estimate(np.concatenate([series.z[:1], exact])).values
        bias = np.sqrt(np.mean((returned - values) ** 2))
    except InputError:
        bias = np.inf
    if bias < np.sqrt(np.mean(stderr**2)):
        return []
    size = f"roughly {bias:.2g}" if np.isfinite(bias) else "large"
    return [
        f"The error bars show shot noise alone. The bias from the filter and the finite steps is "
        f"{size}, which is more. The method smooth has no such bias."
    ]
