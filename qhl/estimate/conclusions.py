"""From a finished fit to coefficients, error bars and warnings, for both global estimators."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from qhl.dynamics.truncation import Truncation
from qhl.estimate.estimate import POOR_FIT, Difference, Estimate, NoiseEstimate
from qhl.estimate.identifiability import Blindspot, flat_directions, rotating_frames
from qhl.estimate.missing import MissingTerm, find_missing_terms
from qhl.estimate.parameters import Parameters
from qhl.estimate.quadratic import Marginal, block_posterior
from qhl.estimate.residuals import poor_readouts, stray_records
from qhl.estimate.search import Fit
from qhl.estimate.significance import difference_p_value
from qhl.estimate.smoothing import Smoothing, averaged_posterior
from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment
from qhl.model.hamiltonian import coefficient_table
from qhl.records.averaged import Records


def output_times(parameters: Parameters) -> tuple[Floats, Floats]:
    """The step midpoints up to the last record, and each one's share of the window."""
    experiment, times = parameters.experiment, parameters.times
    if experiment.has_steps and experiment.dt / 2 < times[-1]:
        midpoints = experiment.midpoints[experiment.midpoints < times[-1]]
        return midpoints, np.full(len(midpoints), 1 / len(midpoints))
    return (times[1:] + times[:-1]) / 2, np.diff(times) / times[-1]


def term_posteriors(
    parameters: Parameters, marginals: Sequence[Marginal], smoothings: Sequence[Smoothing]
) -> tuple[Floats, Floats]:
    """Each term's difference and its variance, at each output time and then on average."""
    times, shares = output_times(parameters)
    outputs = parameters.splines.design(times).toarray()
    outputs = np.vstack([outputs, shares @ outputs])
    means, variances = np.zeros((2, parameters.term_count, len(outputs)))
    for index, marginal in enumerate(marginals[: parameters.term_count]):
        if index < len(smoothings):
            means[index], variances[index] = averaged_posterior(
                marginal, smoothings[index], parameters.splines, parameters.widest, outputs
            )
        else:
            mean, covariance, _ = block_posterior(marginal, np.full((1, 1), parameters.widest))
            means[index], variances[index] = mean.item(), covariance.item()
    return means, variances


def conclude(
    method: str, fit: Fit, records: Records, fitted: Floats, warnings: list[str]
) -> Estimate:
    parameters, goodness = fit.likelihood.parameters, fit.goodness
    experiment = parameters.experiment
    terms = experiment.unknown_terms
    times, shares = output_times(parameters)
    ratio = None if goodness.chi2 is None or goodness.dof < 1 else goodness.chi2 / goodness.dof
    poor = goodness.p_value is not None and goodness.p_value < POOR_FIT
    excess = max(ratio, 1.0) if poor and ratio else 1.0
    # Errors taken from the scatter are themselves uncertain, and need a few spare records.
    unjudged = method == "smooth" and goodness.chi2 is None and goodness.dof < 3
    if method == "smooth" and goodness.chi2 is None and not unjudged:
        excess = float(special.stdtrit(goodness.dof, 0.995) / special.ndtri(0.995)) ** 2

    means, variances = term_posteriors(parameters, fit.marginals, fit.smoothings)
    blindspots = rotating_frames(experiment, records)
    lost = {term for blindspot in blindspots for term in blindspot.terms}
    flat = flat_directions(fit, np.sqrt(variances[:, -1]))
    blindspots += [blindspot for blindspot in flat if not lost.issuperset(blindspot.terms)]
    lost.update(*(blindspot.terms for blindspot in flat))
    stderr = np.sqrt(excess * variances)
    stderr[[term in lost or unjudged or not fit.converged for term in terms]] = np.nan
    for rival in fit.rivals:
        other, _ = term_posteriors(parameters, rival.marginals, rival.smoothings)
        blindspot, stderr = _cover_rival(terms, means, other, stderr)
        blindspots += [blindspot] if blindspot else []
        lost.update(blindspot.terms if blindspot else ())
    programmed = coefficient_table(experiment.hamiltonian, terms, times)
    differences = []
    for index, term in enumerate(terms):
        chance = None
        if not np.isnan(stderr[index, -1]) and term not in lost:
            alone = difference_p_value(
                fit.marginals[index], parameters.splines, parameters.widest, excess
            )
            chance = min(1.0, alone * len(terms))
        level = float(programmed[index] @ shares)
        learned = level + float(means[index, -1])
        differences.append(Difference(term, level, learned, float(stderr[index, -1]), chance))

    missing, missing_p = find_missing_terms(fit, excess)
    p_value = goodness.p_value
    if p_value is not None and missing_p is not None:  # two tests, so the smaller counts double
        p_value = min(p_value, missing_p) * (2 - min(p_value, missing_p))
    doubts = _fit_warnings(p_value, ratio, excess, missing, experiment)
    if p_value is not None and p_value < POOR_FIT:
        doubts += stray_records(records, fitted)
    noise = _noise_estimates(fit, excess)
    if unjudged:
        doubts.append("There are too few records to take errors from their scatter; give stderr.")
    if fast := [
        t
        for t, row in zip(terms, means, strict=True)
        if t not in lost and abs(row).max() > parameters.widest
    ]:
        doubts.append(
            f"{', '.join(fast)} turns the state by over two radians between records, which they "
            "cannot tell from a turn the other way. Use shorter steps."
        )
    if not fit.converged:
        doubts.append("The fit did not converge, so the coefficients have no error bars.")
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
        warnings=(
            *doubts,
            *(blindspot.message for blindspot in blindspots),
            *poor_readouts(noise),
            *warnings,
        ),
    )


def with_truncation(
    found: Estimate, truncation: Truncation, times: Floats, noise: Floats
) -> Estimate:
    """Say how the state was truncated, and withdraw the error bars where that is too coarse."""
    if truncation.region is None:
        return found
    note = (
        f"States were truncated to regions of {truncation.region} qubits, with an estimated error "
        f"of at most {truncation.error.max():.1g} in a record."
    )
    found = replace(found, notes=(*found.notes, note))
    too_coarse = truncation.error > noise
    if not too_coarse.any():
        return found
    horizon = float(times[max(int(too_coarse.argmax()) - 1, 0)])
    warning = (
        f"The result holds only up to t = {horizon:.4g}. After that the truncation error exceeds "
        "the shot noise, so there are no error bars. A shorter window or a larger gamma would help."
    )
    return replace(
        found,
        stderr=np.where(found.times > horizon, np.nan, found.stderr),
        differences=tuple(replace(d, stderr=np.nan, p_value=None) for d in found.differences),
        valid_until=horizon,
        warnings=(*found.warnings, warning),
    )


def _fit_warnings(
    p_value: float | None,
    ratio: float | None,
    excess: float,
    missing: Sequence[MissingTerm],
    experiment: Experiment,
) -> list[str]:
    doubts = []
    if p_value is not None and p_value < POOR_FIT:
        causes = ["a term"] + ["noise"] * (not experiment.learns_noise)
        if experiment.evolution == "continuous" and not experiment.learn_time_offset:
            causes.append("time_offset")
        doubts.append(
            f"The model does not fit the data (χ²/dof = {ratio:.3g}, {_p(p_value)}), so do not "
            f"trust these coefficients. [learn] may lack {' or '.join(causes)}, or the fit may sit "
            "in a false optimum."
            + " Error bars were widened by √(χ²/dof), which does not cover bias."
            * (excess > 1)
        )
    if missing:
        listed = "; ".join(
            f"{entry.term} ({'changing in time' if entry.varies else f'about {entry.size:+.2g}'}, "
            f"{_p(entry.p_value)})"
            for entry in missing
        )
        doubts.append(
            f"The model seems to lack {listed}. Add that to [learn], or fit with --add-terms."
        )
    return doubts


def _p(value: float) -> str:
    return "p < 1e-9" if value < 1e-9 else f"p = {value:.1g}"


def _cover_rival(
    terms: tuple[str, ...], means: Floats, rival: Floats, stderr: Floats
) -> tuple[Blindspot | None, Floats]:
    """Widen the error bars until the band holds a rival optimum as well."""
    gap = np.abs(rival - means)
    apart = gap > 4 * stderr
    differing = apart.sum(axis=1) > 0
    if not differing.any():
        return None, stderr
    names = ", ".join(term for term, differs in zip(terms, differing, strict=True) if differs)
    message = (
        f"Another solution fits about as well, with the opposite sign of {names} over some or all "
        "of the window. Other probes or bases would settle it."
    )
    if np.linalg.norm(rival[differing]) > 3 * np.linalg.norm(means[differing]):
        return Blindspot(
            (), f"{message} The one shown is far nearer to what was programmed."
        ), stderr
    widened = np.where(differing[:, None], np.maximum(stderr, gap / 1.9), stderr)
    mostly = tuple(term for term, row in zip(terms, apart, strict=True) if row.mean() > 0.5)
    sizes = ", ".join(
        f"|{term}| averages {abs(mean):.5g} ± {error:.2g}"
        for term, mean, error in zip(terms, means[:, -1], stderr[:, -1], strict=True)
        if term in mostly[:5]
    )
    sizes = f" Either way, {sizes}." * bool(sizes)
    return Blindspot(mostly, f"{message} The error bars cover both.{sizes}"), widened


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
