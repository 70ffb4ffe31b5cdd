"""From a finished fit to coefficients, error bars and warnings, for both global estimators."""

from collections.abc import Sequence

import numpy as np

from qhl.estimate.estimate import POOR_FIT, Difference, Estimate, NoiseEstimate
from qhl.estimate.identifiability import Blindspot, flat_directions, rotating_frames
from qhl.estimate.parameters import Parameters
from qhl.estimate.quadratic import Marginal, block_posterior
from qhl.estimate.search import Fit
from qhl.estimate.significance import difference_p_value
from qhl.estimate.smoothing import Smoothing, averaged_posterior
from qhl.model.arrays import Floats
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

    means, variances = term_posteriors(parameters, fit.marginals, fit.smoothings)
    blindspots = rotating_frames(experiment, records)
    lost = {term for blindspot in blindspots for term in blindspot.terms}
    flat = flat_directions(fit, np.sqrt(variances[:, -1]))
    blindspots += [blindspot for blindspot in flat if not lost.issuperset(blindspot.terms)]
    lost.update(*(blindspot.terms for blindspot in flat))
    stderr = np.sqrt(excess * variances)
    stderr[[term in lost or not fit.converged for term in terms]] = np.nan
    for rival in fit.rivals:
        other, _ = term_posteriors(parameters, rival.marginals, rival.smoothings)
        blindspot, stderr = _cover_rival(terms, means, other, stderr)
        blindspots += [blindspot] if blindspot else []
        lost.update(blindspot.terms if blindspot else ())
    programmed = coefficient_table(experiment.hamiltonian, terms, times)
    differences = []
    for index, term in enumerate(terms):
        p_value = None
        if not np.isnan(stderr[index, -1]):
            alone = difference_p_value(
                fit.marginals[index], parameters.splines, parameters.widest, excess
            )
            p_value = min(1.0, alone * len(terms))
        level = float(programmed[index] @ shares)
        learned = level + float(means[index, -1])
        differences.append(Difference(term, level, learned, float(stderr[index, -1]), p_value))

    doubts = []
    if poor:
        doubts.append(
            f"The model does not fit the data (χ²/dof = {ratio:.3g}, p = {goodness.p_value:.1g}), "
            "so do not trust these coefficients. A term or noise may be missing from [learn], or "
            "the fit may sit in a false optimum. Error bars were widened by √(χ²/dof), which does "
            "not cover the bias."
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
        p_value=goodness.p_value,
        chi2_per_dof=ratio,
        unidentifiable=tuple(term for term in terms if term in lost),
        noise=_noise_estimates(fit, excess),
        warnings=(*doubts, *(blindspot.message for blindspot in blindspots), *warnings),
    )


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
    return Blindspot(mostly, f"{message} The error bars cover both."), widened


def _noise_estimates(fit: Fit, excess: float) -> tuple[NoiseEstimate, ...]:
    parameters = fit.likelihood.parameters
    noise = parameters.noise(fit.vector)
    estimates = []
    for index, (name, qubit) in enumerate(parameters.noise_entries, parameters.term_count):
        variance = block_posterior(fit.marginals[index], fit.prior[index])[1].item()
        value = float(getattr(noise, name)[qubit])
        if name.endswith("loss"):
            name, value = name.replace("loss", "gain"), 1 - value
        estimates.append(NoiseEstimate(name, qubit, value, float(np.sqrt(excess * variance))))
    return tuple(estimates)
