"""The `local` estimator: the paper's six steps, with error bars and warnings around them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qhl.dynamics.channels import experiment_channels
from qhl.dynamics.schedule import schedule_amounts
from qhl.dynamics.simulation import exact_expectations, known_rates, make_schedule
from qhl.dynamics.truncation import EXACT_QUBITS, Truncation, choose_truncation, make_ladder
from qhl.errors import InputError
from qhl.estimate import settings
from qhl.estimate.estimate import Difference, Estimate
from qhl.estimate.inference.warnings import with_truncation
from qhl.estimate.likelihood.observations import observe
from qhl.estimate.local.series import Series, even_series, filter_window, filtered
from qhl.estimate.local.steps import LocalProblems, Reconstruction, local_problems, reconstruct
from qhl.machine import spread
from qhl.model.arrays import Floats
from qhl.model.coefficients import Samples
from qhl.model.hamiltonian import coefficient_table, window_quadrature
from qhl.model.options import LocalOptions
from qhl.model.setup import Setup
from qhl.records.averaged import Z_AXIS, Records


@dataclass(frozen=True, eq=False)
class Estimator:
    """From series of records to coefficients. `programmed` is that of the constant terms."""

    problems: LocalProblems
    repeats: Floats
    variances: Floats
    options: LocalOptions
    programmed: Floats

    def __call__(self, z: Floats) -> Reconstruction:
        slopes = filtered(z, self.problems.times, self.options, derivative=1)
        found = reconstruct(self.problems, slopes, self.repeats, self.variances, self.options)
        # A term in learn.constant gets the average of its differences over time.
        constant = found.values[len(found.values) - len(self.programmed) :]
        constant[:] = self.programmed + np.mean(constant - self.programmed, axis=1, keepdims=True)
        return found


def fit_local(records: Records, experiment: Setup) -> Estimate:
    observations = observe(records, experiment)
    series, options = even_series(observations), experiment.local
    smoothed = filtered(series.z, series.times, options)
    noise = series.stderr if observations.has_errors else _noise_about(series, smoothed, experiment)
    variances = np.maximum(np.median(noise[1:] ** 2, axis=0), 1e-30)
    level = np.full(len(series.times), np.sqrt(np.median(variances[series.repeats > 0])))
    if not observations.has_errors:
        variances = 1 / np.maximum(series.repeats, 1e-30)

    def estimator(region: int | None) -> Estimator:
        problems = local_problems(experiment, records.probes, series.qubits, series.times, region)
        programmed = coefficient_table(experiment.hamiltonian, experiment.constant, series.times)
        return Estimator(problems, series.repeats, variances, options, programmed)

    estimate, (values, smallest), truncation = _with_enough_region(
        estimator, series, level, records.probes, experiment
    )
    problems = estimate.problems
    unidentifiable, warnings = _conditioning(problems, series, smallest, experiment)
    notes = ["The local estimator tests neither the fit nor the differences; smooth does both."]
    replicas = options.bootstrap
    if replicas is None:
        work = len(series.times) * (len(problems.tables.first) * len(records.probes) + 2e5)
        replicas = settings.REPLICAS * (work < settings.REPLICA_WORK)
        notes += [] if replicas else ["For error bars, set local.bootstrap to about 50."]
    stderr, mean_stderr = np.full(values.shape, np.nan), np.full(len(values), np.nan)
    if np.isnan(values).any():
        time = series.times[np.isnan(values[0]).argmax()]
        warnings.insert(0, f"The state update diverged by t = {time:.3g}. Use the method smooth.")
    elif replicas:
        seeds = np.random.SeedSequence(experiment.seed).spawn(replicas)
        groups = [seeds[start : start + 5] for start in range(0, replicas, 5)]
        draws = np.concatenate(list(spread(partial(_replicas, estimate, smoothed, noise), groups)))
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
    levels = programmed.mean(axis=1)
    if experiment.evolution == "continuous":  # samples of a pulse do not average as the pulse does
        nodes, shares = window_quadrature(experiment.acting, times[-1])
        levels = experiment.applied(terms, nodes) @ shares
    rows = observations.records
    rows = rows.select((rows.axis == Z_AXIS) & np.isin(rows.qubit, series.qubits))
    nearest = np.rint(rows.time / series.times[1]).astype(int)
    found = Estimate(
        method="local",
        experiment=experiment,
        terms=terms,
        times=times,
        values=values,
        stderr=stderr[:, shown],
        programmed=programmed,
        differences=tuple(
            Difference(term, float(level), float(level + gap.mean()), float(error), None)
            for term, level, gap, error in zip(
                terms, levels, values - programmed, mean_stderr, strict=True
            )
        ),
        records=rows,
        fitted=smoothed[nearest, np.searchsorted(series.qubits, rows.qubit), rows.probe_index],
        unidentifiable=unidentifiable,
        warnings=(*warnings, *series.warnings, *observations.warnings),
        notes=tuple(notes),
    )
    return with_truncation(found, truncation, series.times, level)


def _noise_about(series: Series, smoothed: Floats, experiment: Setup) -> Floats:
    """The records' noise, from what the filter removed."""
    window = filter_window(experiment.local, len(series.times))
    freedom = max(1 - (experiment.local.order + 1) / window, 0.1)
    scatter = np.sqrt(np.mean((series.z - smoothed) ** 2, axis=0) / freedom)
    return np.broadcast_to(scatter, series.z.shape)


def _with_enough_region(
    estimator: Callable[[int | None], Estimator],
    series: Series,
    noise: Floats,
    probes: tuple[str, ...],
    experiment: Setup,
) -> tuple[Estimator, Reconstruction, Truncation]:
    """Exact if that is cheap. Else each estimate tells what region its own Hamiltonian needs."""
    channels = experiment_channels(experiment)
    ladder = make_ladder(channels, tuple(f"Z{qubit}" for qubit in series.qubits), probes)
    truncation = Truncation(
        None if ladder.exact_within(4**EXACT_QUBITS) else ladder.smallest, 0 * noise
    )
    while True:
        estimate, used = estimator(truncation.region), truncation.region
        found = estimate(series.z)
        if used is None or np.isnan(found.values).any():
            return estimate, found, truncation
        # A coarse grid is enough to compare regions.
        coarse = np.linspace(0, series.times[-1], min(len(series.times), 31))
        replay = replace(_replay(found.values, series, experiment), evolution="continuous")
        rates = known_rates(replay, channels)
        schedule = make_schedule(replay, channels, coarse, rates, rough=True)
        amounts = schedule_amounts(schedule, rates)
        region, error = choose_truncation(
            ladder, schedule, amounts, noise[0] / 3, settings.LOCAL_ROWS
        )
        truncation = Truncation(region, np.interp(series.times, coarse, error))
        if region is not None and region <= used:
            return estimate, found, truncation._replace(region=used)


def _replicas(
    estimate: Estimator, center: Floats, noise: Floats, seeds: list[np.random.SeedSequence]
) -> Floats:
    return np.array(
        [estimate(np.random.default_rng(s).normal(center, noise)).values for s in seeds]
    )


def _replay(values: Floats, series: Series, experiment: Setup) -> Setup:
    """The experiment, had the estimate been programmed."""
    curves = {
        term: Samples(tuple(series.times), tuple(row))
        for term, row in zip(experiment.unknown_terms, values, strict=True)
    }
    hamiltonian, steps = {**experiment.hamiltonian, **curves}, len(series.times) - 1
    return replace(experiment, hamiltonian=hamiltonian, duration=series.times[-1], steps=steps)


def _conditioning(
    problems: LocalProblems, series: Series, smallest: Floats, experiment: Setup
) -> tuple[tuple[str, ...], list[str]]:
    terms, cutoff = experiment.unknown_terms, experiment.local.cutoff
    cutoff = max(cutoff, 1e-12)
    singular = np.mean(smallest <= cutoff, axis=0) > 0.5
    lost = set(problems.learned[singular].ravel().tolist())
    weak = smallest <= np.maximum(
        cutoff, np.nan_to_num(smallest[0], posinf=0) / settings.CONDITION_LOSS
    )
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
    estimate: Estimator,
    values: Floats,
    stderr: Floats,
    series: Series,
    records: Records,
    experiment: Setup,
) -> list[str]:
    """Take the estimate as the truth, and see how well it returns from records without noise."""
    replay = _replay(values, series, experiment)
    observables = [f"Z{qubit}" for qubit in series.qubits]
    try:
        exact = exact_expectations(replay, records.probes, observables, tolerance=1e-3).transpose(
            1, 2, 0
        )
        returned = estimate(np.concatenate([series.z[:1], exact])).values
        bias = np.sqrt(np.mean((returned - values) ** 2))
    except InputError:
        bias = np.inf
    if bias < np.sqrt(np.mean(stderr**2)):
        return []
    size = f"at least about {bias:.2g}" if np.isfinite(bias) else "large"
    return [
        f"The error bars show shot noise alone. The bias from the filter and the finite steps is "
        f"{size}, and can be many times that. The method smooth has no such bias."
    ]
