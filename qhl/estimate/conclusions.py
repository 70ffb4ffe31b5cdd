"""From a finished fit to its estimate, for both global estimators."""

import numpy as np
from scipy import special

from qhl.errors import InputError
from qhl.estimate import cautions
from qhl.estimate.bands import output_times, term_posteriors
from qhl.estimate.descent import either
from qhl.estimate.estimate import POOR_FIT, Difference, Estimate, NoiseEstimate
from qhl.estimate.identifiability import Blindspot, cover_rival, flat_directions, rotating_frames
from qhl.estimate.missing import find_missing_terms
from qhl.estimate.quadratic import block_posterior
from qhl.estimate.residuals import poor_readouts, stray_records
from qhl.estimate.search import Fit
from qhl.estimate.significance import difference_p_value
from qhl.model.arrays import Floats
from qhl.model.hamiltonian import coefficient_table
from qhl.records.averaged import Records


def conclude(
    method: str, fit: Fit, records: Records, fitted: Floats, warnings: list[str]
) -> Estimate:
    parameters, goodness = fit.likelihood.parameters, fit.goodness
    experiment = parameters.experiment
    terms = experiment.unknown_terms
    times, shares = output_times(parameters)
    excess = _excess_variance(fit)
    means, stderr, blindspots = _error_bars(fit, records, excess)
    lost = {term for blindspot in blindspots for term in blindspot.terms}
    programmed = coefficient_table(experiment.hamiltonian, terms, times)
    differences = []
    for index, term in enumerate(terms):
        chance = None
        if not np.isnan(stderr[index, -1]) and term not in lost:
            tested = fit.marginals[index], parameters.splines, parameters.widest, excess
            chance = min(1.0, len(terms) * difference_p_value(*tested))
        level = float(programmed[index] @ shares)
        learned = level + float(means[index, -1])
        differences.append(Difference(term, level, learned, float(stderr[index, -1]), chance))

    try:
        missing, missing_p = find_missing_terms(fit, excess)
    except InputError:  # too many qubits are coupled for the trial terms to fit in memory
        missing, missing_p, warnings = [], None, [*warnings, cautions.NO_SCORE_TEST]
    p_value = goodness.p_value
    if p_value is not None and missing_p is not None:
        p_value = either(p_value, missing_p)
    ratio = None if goodness.chi2 is None or goodness.dof < 1 else goodness.chi2 / goodness.dof
    doubts = [cautions.lacking(missing)] if missing else []
    if p_value is not None and p_value < POOR_FIT:
        doubts.insert(0, cautions.poor_fit(p_value, ratio, excess > 1, experiment))
        doubts += stray_records(records, fitted)
    doubts += [cautions.NO_SCATTER] * bool(np.isnan(excess))
    doubts += [cautions.NOT_CONVERGED] * (not fit.converged)
    fast = [t for t, row in zip(terms, means, strict=True) if abs(row).max() > parameters.widest]
    doubts += [cautions.too_fast(fast)] if set(fast) - lost else []
    noise = _noise_estimates(fit, excess)
    doubts += [blindspot.message for blindspot in blindspots] + poor_readouts(noise)
    return Estimate(
        method=method,
        experiment=experiment,
        terms=terms,
        times=times,
        values=programmed + means[:, :-1],
        stderr=stderr[:, :-1],
        programmed=programmed,
        differences=tuple(differences),
        records=records,
        fitted=fitted,
        p_value=p_value,
        chi2_per_dof=ratio,
        unidentifiable=tuple(term for term in terms if term in lost),
        suggested_terms=tuple(entry.term for entry in missing),
        suggested_as_functions=tuple(entry.term for entry in missing if entry.varies),
        noise=tuple(entry for entry in noise if entry.name != "time_offset"),
        time_offset=next(((e.value, e.stderr) for e in noise if e.name == "time_offset"), None),
        warnings=tuple(dict.fromkeys([*doubts, *warnings])),
    )


def _excess_variance(fit: Fit) -> float:
    """By how much the true variances exceed those assumed; NaN if nothing can be said."""
    goodness = fit.goodness
    if goodness.chi2 is None:
        # Errors taken from the scatter are themselves uncertain, and need a few spare records.
        student = special.stdtrit(goodness.dof, 0.995) / special.ndtri(0.995)
        return float(student) ** 2 if goodness.dof >= 3 else np.nan
    poor = goodness.p_value is not None and goodness.p_value < POOR_FIT
    return max(goodness.chi2 / goodness.dof, 1.0) if poor else 1.0


def _error_bars(
    fit: Fit, records: Records, excess: float
) -> tuple[Floats, Floats, list[Blindspot]]:
    """Differences and their errors as `term_posteriors` lays them out, and what limits them."""
    parameters = fit.likelihood.parameters
    terms = parameters.experiment.unknown_terms
    means, variances = term_posteriors(parameters, fit.marginals, fit.smoothings)
    blindspots = rotating_frames(parameters.experiment, records)
    lost = {term for blindspot in blindspots for term in blindspot.terms}
    flat = flat_directions(fit, np.sqrt(variances[:, -1]))
    blindspots += [blindspot for blindspot in flat if not lost.issuperset(blindspot.terms)]
    lost.update(*(blindspot.terms for blindspot in flat))
    stderr = np.sqrt(excess * variances)
    stderr[[term in lost or not fit.converged for term in terms]] = np.nan
    for rival in fit.rivals:
        other, _ = term_posteriors(parameters, rival.marginals, rival.smoothings)
        blindspot, stderr = cover_rival(terms, means, other, stderr)
        blindspots += [blindspot] if blindspot else []
    return means, stderr, blindspots


def _noise_estimates(fit: Fit, excess: float) -> tuple[NoiseEstimate, ...]:
    parameters = fit.likelihood.parameters
    noise = parameters.noise(fit.vector)
    estimates = []
    for index, (name, qubit) in enumerate(parameters.noise_entries, parameters.term_count):
        variance = block_posterior(fit.marginals[index], fit.prior[index])[1].item()
        value = float(fit.vector[parameters.blocks[index]][0])
        if name != "time_offset":
            value = float(getattr(noise, name)[qubit])
        if name.endswith("loss"):
            name, value = name.replace("loss", "gain"), 1 - value
        estimates.append(NoiseEstimate(name, qubit, value, float(np.sqrt(excess * variance))))
    return tuple(estimates)
