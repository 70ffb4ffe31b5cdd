"""The fit of one system, by the best estimator that its data allows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain, cycle, product
from typing import Any, TypeVar

import numpy as np

from qhl.dynamics.channels import experiment_channels
from qhl.dynamics.schedule import fastest_frequency
from qhl.dynamics.simulation import known_rates
from qhl.dynamics.spectral import is_stiff
from qhl.dynamics.truncation import EXACT_QUBITS
from qhl.errors import InputError
from qhl.estimate import settings
from qhl.estimate.estimate import Estimate
from qhl.estimate.inference import warnings
from qhl.estimate.inference.conclusions import conclude
from qhl.estimate.inference.misfit import Data
from qhl.estimate.inference.window_sizes import enlarged
from qhl.estimate.likelihood.binning import binned
from qhl.estimate.likelihood.counts import CountLikelihood, count_likelihood, table_qubits
from qhl.estimate.likelihood.observations import Observations, observable_names, observe
from qhl.estimate.likelihood.record_model import record_model
from qhl.estimate.likelihood.records import RecordLikelihood, record_likelihood
from qhl.estimate.likelihood.shots import ShotLikelihood, blur_for, blurred_shots, shot_likelihood
from qhl.estimate.likelihood.traces import TraceLikelihood, trace_likelihood
from qhl.estimate.likelihood.windows import WindowLikelihood, window_likelihood
from qhl.estimate.local.fit import fit_local
from qhl.estimate.methods import choose_method, reluctance, uses_windows
from qhl.estimate.solve.rivals import Optima, weigh_rivals
from qhl.estimate.solve.search import Growth, other_starts, search
from qhl.estimate.solve.settling import Fit, settle
from qhl.estimate.unknowns import Unknowns, make_unknowns
from qhl.model.arrays import Floats
from qhl.model.measurement import step_strengths
from qhl.model.noise import READOUTS, Noise, amplifier_noise, on, vague_noise
from qhl.model.setup import Setup
from qhl.model.terms import commute
from qhl.records.averaged import AXES, Z_AXIS, Records
from qhl.records.averaging import Measured
from qhl.records.counts import Counts, Tallies, tallies
from qhl.records.settings import row_settings
from qhl.records.shots import Shots
from qhl.records.traces import Traces

Filtered = TypeVar("Filtered", ShotLikelihood, WindowLikelihood, TraceLikelihood)


def fit_system(
    setup: Setup, data: Measured, records: Records, noise: Noise | None, parts: int = 1
) -> Estimate:
    """Its tests are corrected for its being one of this many `parts`."""
    sized = replace(setup, learn_noise=True) if noise else setup  # noise, fixed or not
    shots = data.total if isinstance(data, Shots | Traces) else None
    method, reason = choose_method(sized, shots, traces=isinstance(data, Traces))
    if method == "local":
        if records.signal or setup.swept:
            raise InputError("run.method: local cannot take a signal column or a sweep; use smooth")
        return fit_local(records, setup)
    observations, joint = observe(records, setup), None
    projective = isinstance(data, Counts) or (
        isinstance(data, Shots) and setup.mode == "projective"
    )
    if projective and setup.qubits > 1:
        assert isinstance(data, Counts | Shots)
        joint, reason = tallies(data, setup, table_qubits(setup)), ""
    elif setup.evolution == "continuous" and not (setup.learns_noise or setup.swept or shots):
        observations = binned(observations)
    if not observations.has_errors:  # rows at t = 0 may be exact, and would hide the scatter
        observations = observations.select(observations.step > 0)

    def fit(nodes: int) -> Estimate:
        def unknowns(setup: Setup) -> Unknowns:
            own = noise or (
                vague_noise(setup, observations.times[-1]) if setup.learns_noise else None
            )
            if own and method != "trajectory":
                # On average, a qubit's own outcome only dephases it. And with no bounds on the
                # rates, flipping that nothing else tells of is depolarizing less dephasing.
                alike = [on("outcome_phase", q, source=q) for q in range(setup.qubits)]
                own = own.without(
                    alike + [on("flipping", q) for q in range(setup.qubits) if not noise]
                )
            if own and not (noise or asked) and _is_stiff(setup, observations):
                # Decay would make the amplitudes a matrix, at a thousand times the cost.
                own = own.without(c for c in own.levels if c.kind not in READOUTS)
            return replace(make_unknowns(setup, observations, own, nodes), parts=parts)

        if method == "trajectory" and isinstance(data, Traces):
            return _of_traces(setup, data, observations, nodes, parts)
        if method == "trajectory" and isinstance(data, Shots):
            estimator = _windowed if uses_windows(sized, data.total) else _trajectory
            return estimator(setup, unknowns, data, observations)
        return _smooth(setup, unknowns, observations, joint)

    asked = setup.learns_noise
    found, functions = fit(settings.NODES), len(setup.varying_terms)
    finer = min(settings.MOST_NODES, settings.MOST_COEFFICIENTS // max(functions, 1))
    if found.rejected and functions and min(len(found.times), finer) > settings.NODES:
        found = min(found, fit(finer), key=lambda either: either.rejected)
    return replace(found, notes=(reason,) * bool(reason) + found.notes)


def _is_stiff(setup: Setup, observations: Observations) -> bool:
    """And too large for its decay to be quick."""
    channels, probes = experiment_channels(setup), len(observations.records.probes)
    stiff = is_stiff(setup, channels, observations.times, probes, known_rates(setup, channels))
    return stiff and setup.qubits > settings.FEW_NOISY_QUBITS


def _smooth(
    setup: Setup,
    unknowns_of: Callable[[Setup], Unknowns],
    observations: Observations,
    joint: Tallies | None,
) -> Estimate:
    """One fit of all averaged records, through a model of the very steps. Their `joint` counts
    then refine it."""

    def refined(marginal: RecordLikelihood) -> RecordLikelihood | CountLikelihood:
        return marginal if joint is None else count_likelihood(marginal, joint)

    def marginal(fit: Fit) -> RecordLikelihood:
        return getattr(fit.likelihood, "marginal", fit.likelihood)

    unknowns = unknowns_of(setup)
    fit: Fit
    fit, growth = _search_records(unknowns, observations)
    if joint is not None:
        fit = settle(refined(fit.likelihood), fit.vector, fit.smoothed.prior)
    optima = weigh_rivals(fit, observations.records, growth)
    likelihood = marginal(optima.fits[0])
    said = [*observations.warnings, *[warnings.NO_ERRORS] * (not observations.has_errors)]
    said += [warnings.NO_TERM_SHOWS] * _shows_no_term(setup, observations.records)
    shared = unknowns.setup.monitoring.max() * unknowns.duration > settings.NOTABLE_MONITORING
    said += [warnings.NO_CORRELATION] * bool(likelihood.ignores_correlation and shared)
    rows, model = replace(observations.records, stderr=likelihood.stderr), likelihood.model
    data = Data(
        rows,
        lambda other: refined(record_likelihood(record_model(unknowns_of(other), observations))),
        lambda fit: marginal(fit).predict(fit.vector),
        affords_noise=setup.qubits <= EXACT_QUBITS,
    )
    found = conclude("smooth", optima, data, said)
    return warnings.with_truncation(
        found, model.truncation, unknowns.times, model.noise_by_time(likelihood.stderr)
    )


def _search_records(
    unknowns: Unknowns, observations: Observations
) -> tuple[Fit[RecordLikelihood], Growth]:
    likelihood = record_likelihood(record_model(unknowns, observations))
    setup, steps = unknowns.setup, np.sort(observations.step[observations.step > 0])
    enough = steps[min(len(steps) - 1, settings.FIRST_ROWS * len(setup.unknown_terms))]
    cheap = _is_cheap(unknowns, observations)
    first = int(min(steps[-1], max(enough, 2, steps[-1] // 50)))
    growth = Growth(
        likelihood,
        np.zeros(unknowns.size),
        first,
        settings.RECORD_SLACK,
        settings.RECORD_PATIENCE if cheap else settings.SHOT_PATIENCE,
        cheap,
    )
    if _shows_no_term(setup, observations.records):  # then no other start can do better
        return search(likelihood, [growth]), replace(growth, patience=0)
    return search(likelihood, chain([growth], other_starts(growth))), growth


def _shows_no_term(setup: Setup, records: Records) -> bool:
    pairs = product((*setup.terms, *setup.gate_terms), observable_names(records)[0])
    return bool(setup.unknown_terms) and all(commute(*pair) for pair in pairs)


def _is_cheap(unknowns: Unknowns, observations: Observations) -> bool:
    rows = 4**unknowns.setup.qubits * len(observations.records.probes)
    sweep = len(row_settings(observations.records, unknowns.setup)[0])
    work = rows * len(unknowns.times) * len(unknowns.channels)
    return work + (sweep - 1) * settings.CHEAP / 3 < settings.CHEAP


def _trajectory(
    setup: Setup, unknowns_of: Callable[[Setup], Unknowns], shots: Shots, observations: Observations
) -> Estimate:
    """Maximum likelihood over single shots."""
    likelihood = shot_likelihood(unknowns := unknowns_of(setup), shots)
    data = Data(
        observations.records,
        lambda other: shot_likelihood(unknowns_of(other), shots),
        partial(_mean_records, observations=observations),
        affords_noise=setup.qubits <= settings.FEW_NOISY_QUBITS
        and not reluctance(replace(setup, learn_noise=True), shots.total),
    )
    return conclude("trajectory", _search_shots(likelihood, observations, unknowns.size), data, [])


def _windowed(
    setup: Setup, unknowns_of: Callable[[Setup], Unknowns], shots: Shots, observations: Observations
) -> Estimate:
    """The same by windows. The smallest find the optimum, and larger ones refine it."""
    blurred, blur, size = (
        blurred_shots(setup, shots),
        blur_for(shots.total),
        settings.WINDOW_SIZES[0],
    )

    def likelihood(setup: Setup) -> WindowLikelihood:
        return window_likelihood(unknowns_of(setup), blurred, blur, size)

    smallest = likelihood(setup)
    optima = _search_shots(smallest, observations, smallest.unknowns.size * size // setup.qubits)
    fit, doubt, note = enlarged(optima.fits[0])
    predict = partial(_mean_records, observations=observations)
    data = Data(observations.records, likelihood, predict, affords_noise=True, doubt=doubt)
    found = conclude("trajectory", optima._replace(fits=[fit, *optima.fits[1:]]), data, [])
    return replace(found, notes=(note, *found.notes))


def _of_traces(
    setup: Setup, traces: Traces, observations: Observations, nodes: int, parts: int
) -> Estimate:
    """The same for voltage traces."""
    grid = replace(observations, times=np.arange(traces.signal.shape[2] + 1) * setup.dt)

    def likelihood(other: Setup) -> TraceLikelihood:
        other = replace(other, learn_time_offset=False)
        noise = amplifier_noise(other, grid.times[-1]) if other.learns_noise else None
        return trace_likelihood(
            replace(make_unknowns(other, grid, noise, nodes), parts=parts), traces
        )

    def predict(fit: Fit[TraceLikelihood]) -> Floats:
        means = record_model(fit.likelihood.unknowns, observations).adapted(
            fit.vector, observations.records.stderr
        )
        (gain, offset, *_), qubit = fit.likelihood.amplifier(fit.vector), observations.records.qubit
        ideal = means.predict(fit.vector)
        return np.where(observations.strength < 1, gain[qubit] * ideal + offset[qubit], ideal)

    if setup.learn_time_offset:
        raise InputError("learn.time_offset: cannot be learned from single traces; use smooth")
    first = likelihood(setup)
    optima = _search_shots(first, grid, first.unknowns.size)
    fit, affords = optima.fits[0], setup.qubits <= settings.FEW_NOISY_QUBITS
    said = warnings.colored_noise(fit.likelihood.correlations(fit.vector), setup.dt)
    channels, rates = fit.likelihood.unknowns.channels, fit.likelihood.unknowns.rates(fit.vector)
    if setup.evolution == "continuous":
        turn = setup.dt * float(fastest_frequency(channels, grid.times, rates).max())
        said += [warnings.coarse_samples(turn)] * (turn > 2 * settings.COARSE_SAMPLE)
    else:
        said.append(warnings.STEPWISE_TRACES)
    data = Data(observations.records, likelihood, predict, affords)
    found = conclude("trajectory", optima, data, said)
    return replace(found, warnings=(*found.warnings, *warnings.overstated_gamma(found.noise)))


def _search_shots(
    likelihood: Filtered, observations: Observations, together: int
) -> Optima[Filtered]:
    """It begins on a share of the shots, enough for the unknowns that one filter has `together`."""
    unknowns, least = likelihood.unknowns, settings.SHOTS_PER_UNKNOWN * together
    few = likelihood.thinned(max(settings.GROWTH_SHOTS, 4 * least))
    many = likelihood.thinned(max(settings.SETTLING_SHOTS, 10 * least))
    growth = Growth(
        few,
        unknowns.cautious_start(),
        2,
        settings.SHOT_SLACK,
        settings.SHOT_PATIENCE,
        _is_cheap(unknowns, observations),
    )
    fit = search(many, [growth])
    if many is not likelihood:
        fit = settle(likelihood, fit.vector, fit.smoothed.prior)
    return weigh_rivals(fit, observations.records, growth)


def _mean_records(fit: Fit[Any], observations: Observations) -> Floats:
    unknowns, records = fit.likelihood.unknowns, observations.records
    if unknowns.setup.qubits <= EXACT_QUBITS and isinstance(fit.likelihood, ShotLikelihood):
        return (
            record_model(unknowns, observations)
            .adapted(fit.vector, records.stderr)
            .predict(fit.vector)
        )
    # The averaged state is too large, but the mean of the filters' predictions estimates it.
    shots = fit.likelihood.shots
    surprise = np.zeros((len(records.probes), shots.steps, shots.qubits, 3))
    step, qubit = np.indices(surprise.shape[1:3])
    bases, direct = cycle(unknowns.setup.bases), step_strengths(unknowns.setup) == 1
    for probe, sums in zip(shots.probes, fit.likelihood.innovations(fit.vector), strict=True):
        axis = np.where(direct, AXES.index(next(bases)), Z_AXIS)
        surprise[records.probes.index(probe), step, qubit, axis] += sums.plain
    missed = surprise[records.probe_index, observations.step - 1, records.qubit, records.axis]
    return records.z - missed / (records.shots * observations.strength)
