"""From the optima of a fit to its estimate, for both global estimators."""

import numpy as np
from scipy import linalg, special

from qhl.errors import InputError
from qhl.estimate import settings
from qhl.estimate.estimate import (
    Difference,
    Estimate,
    NoiseEstimate,
    ParameterEstimate,
    RateEstimate,
)
from qhl.estimate.inference import warnings
from qhl.estimate.inference.differences import difference_p_value
from qhl.estimate.inference.missing import MissingTerm, find_missing_terms
from qhl.estimate.inference.posterior import Curves, Posterior, curves, output_times
from qhl.estimate.inference.signs import cover
from qhl.estimate.inference.undetermined import (
    Blindspot,
    flat_directions,
    loose_parameters,
    rotating_frames,
)
from qhl.estimate.solve.descent import Goodness, either
from qhl.estimate.solve.rivals import Optima
from qhl.estimate.solve.settling import Fit
from qhl.estimate.unknowns import TIME_OFFSET
from qhl.model.arrays import Floats
from qhl.model.noise import CHANNELS
from qhl.records.averaged import Records
from qhl.records.residuals import stray_records


def conclude(
    method: str, optima: Optima, records: Records, fitted: Floats, said: list[str]
) -> Estimate:
    """`said` are the warnings that the data itself gave."""
    fit = optima.fits[0]
    unknowns, excess = fit.likelihood.unknowns, _excess_variance(fit.goodness)
    setup, terms = unknowns.setup, unknowns.setup.unknown_terms
    own, sizes, blindspots, posterior = _error_bars(optima, records, excess)
    lost = {name for blindspot in blindspots for name in blindspot.names}
    differences, fast, noise, rates, offset = [], [], [], {}, None
    for row, target in enumerate(own.targets):
        values, stderr, expected = own.values[row], own.stderr[row], own.expected[row]
        mean = float(values[-1]), float(stderr[-1])
        if target.kind == "term":
            term, known = target.pauli, target.pauli not in lost and np.isfinite(mean[1])
            chance = _difference_p(fit, own, row, excess) if known else None
            differences.append(Difference(term, float(expected[-1]), *mean, chance, sizes[row]))
            fast += [term] * bool(known and np.abs(values - expected).max() > unknowns.widest)
        elif target.kind in CHANNELS:
            name = target.kind.replace("loss", "gain")
            value = mean[0] if name == target.kind else 1 - mean[0]
            noise.append(NoiseEstimate(name, target.qubit, value, mean[1]))
            if unknowns.owners[target][0] in fit.smoothed.smoothings:
                rates[f"{name} {target.qubit}"] = RateEstimate(values[:-1], stderr[:-1])
        elif target == TIME_OFFSET:
            offset = mean
    missing, p_value, ratio, doubts = _verdict(fit, excess, records, fitted)
    doubts += [warnings.not_converged(fit.failure)] if fit.failure else []
    doubts += [warnings.too_fast(fast)] if fast else []
    doubts += [blindspot.message for blindspot in blindspots] + warnings.poor_readouts(noise)
    return Estimate(
        method=method,
        experiment=setup,
        terms=terms,
        times=output_times(unknowns),
        values=own.values[: len(terms), :-1],
        stderr=own.stderr[: len(terms), :-1],
        programmed=own.expected[: len(terms), :-1],
        differences=tuple(differences),
        records=records,
        fitted=fitted,
        p_value=p_value,
        chi2_per_dof=ratio,
        unidentifiable=tuple(name for name in (*terms, *setup.parameters) if name in lost),
        suggested_terms=tuple(entry.term for entry in missing),
        suggested_as_functions=tuple(entry.term for entry in missing if entry.varies),
        noise=tuple(noise),
        time_offset=offset,
        warnings=tuple(dict.fromkeys([*doubts, *said])),
        notes=warnings.untried(optima.untried, optima.unexplored),
        parameters=_parameters(fit, own, sizes),
        rates=rates,
        converged=not fit.failure,
        posterior=posterior,
    )


def _error_bars(
    optima: Optima, records: Records, excess: float
) -> tuple[Curves, list[float | None], list[Blindspot], Posterior]:
    """The curves with their final errors; the errors of sizes whose sign alone is open; what the
    data leaves open; and the joint posterior."""
    fit, unknowns = optima.fits[0], optima.fits[0].likelihood.unknowns
    each = [curves(unknowns, other.smoothed, other.vector) for other in optima.fits]
    blindspots = list(rotating_frames(unknowns.setup, records))
    turning = {name for blindspot in blindspots for name in blindspot.names}
    flat = [*flat_directions(fit, each[0].stderr[:, -1]), *loose_parameters(fit)]
    blindspots += [spot for spot in flat if not (spot.names and turning.issuperset(spot.names))]
    lost = np.isin(each[0].names, [name for blindspot in flat for name in blindspot.names])
    widening = np.where(lost | bool(fit.failure), np.nan, excess**0.5)[:, None]
    own, *rivals = (other._replace(stderr=widening * other.stderr) for other in each)
    covered = cover(own, rivals, optima.chances, optima.symmetries)
    sizes = [e if covered.size_only[i] else None for i, e in enumerate(own.stderr[:, -1].tolist())]
    smoothed = (other.smoothed._replace(marginals=[]) for other in optima.fits)
    joint = Posterior(
        tuple(zip(smoothed, each, strict=True)), covered.chances, covered.signs, excess
    )
    return own._replace(stderr=covered.stderr), sizes, blindspots + covered.blindspots, joint


def _excess_variance(goodness: Goodness) -> float:
    """By how much the true variances exceed those assumed; NaN if nothing can be said."""
    if goodness.chi2 is None:
        # Errors taken from the scatter are themselves uncertain, and need a few spare records.
        level = 1 - settings.SIGNIFICANCE / 2
        student = special.stdtrit(goodness.dof, level) / special.ndtri(level)
        return float(student) ** 2 if goodness.dof >= 3 else np.nan
    poor = goodness.p_value is not None and goodness.p_value < settings.POOR_FIT
    return max(goodness.chi2 / goodness.dof, 1.0) if poor else 1.0


def _verdict(
    fit: Fit, excess: float, records: Records, fitted: Floats
) -> tuple[list[MissingTerm], float | None, float | None, list[str]]:
    """The missing terms, the goodness of fit's p-value and χ²/dof, and the warnings about them."""
    chi2, dof, p_value, doubtful = fit.goodness
    try:
        missing, missing_p = find_missing_terms(fit, excess)
        doubts = [warnings.lacking(missing)] if missing else []
    except InputError:  # too many qubits are coupled for the trial terms to fit in memory
        missing, missing_p, doubts = [], None, [warnings.NO_SCORE_TEST]
    if p_value is not None and missing_p is not None:
        p_value = either(p_value, missing_p)
    ratio = None if chi2 is None or dof < 1 else chi2 / dof
    if p_value is not None and p_value < settings.POOR_FIT:
        poor = warnings.poor_fit(p_value, ratio, excess > 1, fit.likelihood.unknowns.setup)
        doubts = [poor, *doubts, *stray_records(records, fitted)]
    elif fit.failure:
        p_value = None  # passing the test means nothing away from the optimum
    doubts += [warnings.PATTERN] * bool(doubtful and chi2 is None)
    doubts += [warnings.NO_SCATTER] * bool(np.isnan(excess))
    return missing, p_value, ratio, doubts


def _difference_p(fit: Fit, own: Curves, row: int, excess: float) -> float:
    """Corrected for the number of terms."""
    unknowns, outputs = fit.likelihood.unknowns, own.values.shape[1]
    if (
        own.names[row] in unknowns.setup.parametric_terms
    ):  # χ² of its curve, in the ways it can move
        slopes = own.slopes[row * outputs : (row + 1) * outputs].toarray()
        inverse, rank = linalg.pinvh(
            excess * fit.smoothed.covariance(slopes), rtol=1e-9, return_rank=True
        )
        gap = own.values[row] - own.expected[row]
        chance = special.chdtrc(rank, gap @ inverse @ gap) if rank else 1.0
    else:
        marginal = fit.smoothed.marginals[row]
        chance = difference_p_value(marginal, unknowns.splines, unknowns.widest, excess)
    return float(min(1.0, len(unknowns.setup.unknown_terms) * chance))


def _parameters(fit: Fit, own: Curves, sizes: list[float | None]) -> dict[str, ParameterEstimate]:
    unknowns = fit.likelihood.unknowns
    if unknowns.named is None:
        return {}
    named, block = unknowns.named
    matrix = fit.smoothed.covariance(np.eye(unknowns.size)[block])
    correlations = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    numbers, found = named.numbers(fit.vector[block]), {}
    for (name, value), shares in zip(numbers.items(), correlations.tolist(), strict=True):
        others = {other: s for other, s in zip(numbers, shares, strict=True) if other != name}
        row = own.names.index(name)
        stderr, start = float(own.stderr[row, -1]), unknowns.setup.parameters[name].start
        found[name] = ParameterEstimate(value, stderr, start, others, sizes[row])
    return found
