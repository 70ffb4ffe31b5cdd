"""The one door to the estimators: data and an experiment in, an estimate with its posterior out."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain, cycle

import numpy as np

from qhl.dynamics.patches import forget_patches
from qhl.dynamics.truncation import EXACT_QUBITS
from qhl.estimate import settings
from qhl.estimate.estimate import Estimate
from qhl.estimate.inference import warnings
from qhl.estimate.inference.conclusions import conclude
from qhl.estimate.inference.misfit import Data, with_term
from qhl.estimate.likelihood.binning import binned
from qhl.estimate.likelihood.observations import Observations, observe
from qhl.estimate.likelihood.record_model import record_model
from qhl.estimate.likelihood.records import RecordLikelihood, record_likelihood
from qhl.estimate.likelihood.shots import ShotLikelihood, shot_likelihood
from qhl.estimate.local.fit import fit_local
from qhl.estimate.methods import choose_method, reluctance
from qhl.estimate.solve.rivals import weigh_rivals
from qhl.estimate.solve.settling import Fit, settle
from qhl.estimate.solve.starts import other_starts, search
from qhl.estimate.solve.windows import Windows
from qhl.estimate.unknowns import Unknowns, make_unknowns
from qhl.machine import single_threaded_blas
from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment
from qhl.model.measurement import step_strengths
from qhl.model.noise import Noise, on, vague_noise
from qhl.model.setup import Setup
from qhl.records.averaged import AXES, Z_AXIS, Records
from qhl.records.averaging import average_shots
from qhl.records.shots import Shots


def estimate(data: Records | Shots, experiment: Experiment, noise: Noise | None = None) -> Estimate:
    """Fit by the experiment's method. What was planted does not pass this function."""
    experiment, records = experiment.blinded(), average_shots(data, experiment)
    fit = partial(_fit, data if isinstance(data, Shots) else None, records, noise)
    try:
        with single_threaded_blas():
            found, added = fit(experiment.setup()), list[str]()
            while (
                experiment.add_terms and found.suggested_terms and len(added) < settings.MOST_ADDED
            ):
                added.append(found.suggested_terms[0])
                varies = added[-1] in found.suggested_as_functions
                experiment = with_term(experiment, added[-1], varies=varies)
                found = fit(experiment.setup())
    finally:
        forget_patches()
    note = f"Added to the model: {', '.join(added)}. The data chose them, so their p is too small."
    return replace(found, experiment=experiment, notes=(note,) * bool(added) + found.notes)


def _fit(shots: Shots | None, records: Records, noise: Noise | None, setup: Setup) -> Estimate:
    sized = replace(setup, learn_noise=True) if noise else setup  # noise, fixed or not
    method, reason = choose_method(sized, None if shots is None else shots.total)
    if method == "local":
        return fit_local(records, setup)
    observations = observe(records, setup)
    if setup.evolution == "continuous" and not setup.learns_noise:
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
            return make_unknowns(setup, observations, own, nodes)

        if method == "trajectory" and shots is not None:
            return _trajectory(setup, unknowns, shots, observations)
        return _smooth(setup, unknowns, observations)

    found, functions = fit(settings.NODES), len(setup.varying_terms)
    finer = min(settings.MOST_NODES, settings.MOST_COEFFICIENTS // max(functions, 1))
    if found.rejected and functions and min(len(found.times), finer) > settings.NODES:
        found = min(found, fit(finer), key=lambda either: either.rejected)
    return replace(found, notes=(reason,) * bool(reason) + found.notes)


def _smooth(
    setup: Setup, unknowns_of: Callable[[Setup], Unknowns], observations: Observations
) -> Estimate:
    """One fit of all averaged records, through a model of the very steps."""
    unknowns = unknowns_of(setup)
    fit, windows = _search_records(unknowns, observations)
    optima = weigh_rivals(fit, observations.records, windows)
    likelihood = optima.fits[0].likelihood
    said = [*observations.warnings, *[warnings.NO_ERRORS] * (not observations.has_errors)]
    shared = unknowns.setup.monitoring.max() * unknowns.duration > settings.NOTABLE_MONITORING
    said += [warnings.NO_CORRELATION] * bool(likelihood.ignores_correlation and shared)
    rows, model = replace(observations.records, stderr=likelihood.stderr), likelihood.model
    data = Data(
        rows,
        lambda other: record_likelihood(record_model(unknowns_of(other), observations)),
        lambda fit: fit.likelihood.predict(fit.vector),
        affords_noise=setup.qubits <= EXACT_QUBITS,
    )
    found = conclude("smooth", optima, data, said)
    return warnings.with_truncation(
        found, model.truncation, unknowns.times, model.noise_by_time(likelihood.stderr)
    )


def _search_records(
    unknowns: Unknowns, observations: Observations
) -> tuple[Fit[RecordLikelihood], Windows]:
    likelihood = record_likelihood(record_model(unknowns, observations))
    setup, steps = unknowns.setup, np.sort(observations.step[observations.step > 0])
    enough = steps[min(len(steps) - 1, settings.FIRST_ROWS * len(setup.unknown_terms))]
    first = int(min(steps[-1], max(enough, 2, steps[-1] // 50)))
    windows = Windows(
        likelihood,
        np.zeros(unknowns.size),
        first,
        settings.RECORD_SLACK,
        settings.RECORD_PATIENCE,
        _is_cheap(unknowns, observations),
    )
    return search(likelihood, chain([windows], other_starts(windows))), windows


def _is_cheap(unknowns: Unknowns, observations: Observations) -> bool:
    rows = 4**unknowns.setup.qubits * len(observations.records.probes)
    return rows * len(unknowns.times) * len(unknowns.channels) < settings.CHEAP


def _trajectory(
    setup: Setup, unknowns_of: Callable[[Setup], Unknowns], shots: Shots, observations: Observations
) -> Estimate:
    """Maximum likelihood over single shots. The search uses a share of them."""
    likelihood = shot_likelihood(unknowns := unknowns_of(setup), shots)
    least = settings.SHOTS_PER_UNKNOWN * unknowns.size
    few = likelihood.thinned(max(settings.GROWTH_SHOTS, 4 * least))
    many = likelihood.thinned(max(settings.SETTLING_SHOTS, 10 * least))
    windows = Windows(
        few,
        unknowns.cautious_start(),
        2,
        settings.SHOT_SLACK,
        settings.SHOT_PATIENCE,
        _is_cheap(unknowns, observations),
    )
    fit = search(many, [windows])
    if many is not likelihood:
        fit = settle(likelihood, fit.vector, fit.smoothed.prior)
    optima = weigh_rivals(fit, observations.records, windows)
    data = Data(
        observations.records,
        lambda other: shot_likelihood(unknowns_of(other), shots),
        partial(_mean_records, observations=observations),
        affords_noise=setup.qubits <= settings.FEW_NOISY_QUBITS
        and not reluctance(replace(setup, learn_noise=True), shots.total),
    )
    return conclude("trajectory", optima, data, [])


def _mean_records(fit: Fit[ShotLikelihood], observations: Observations) -> Floats:
    unknowns, records = fit.likelihood.unknowns, observations.records
    if unknowns.setup.qubits <= EXACT_QUBITS:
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
