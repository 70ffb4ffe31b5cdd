"""From the optima of a fit to its estimate, for both global estimators."""

import numpy as np
from scipy import special

from qhl.dynamics.channels import Channel
from qhl.errors import InputError
from qhl.estimate import settings
from qhl.estimate.inference import warnings
from qhl.estimate.inference.differences import difference_p_value
from qhl.estimate.inference.estimate import (
    Difference,
    Estimate,
    NoiseEstimate,
    ParameterEstimate,
    RateEstimate,
)
from qhl.estimate.inference.missing import MissingTerm, find_missing_terms
from qhl.estimate.inference.posterior import Curves, Posterior, covariance, curves, output_times
from qhl.estimate.inference.signs import cover
from qhl.estimate.inference.undetermined import flat_directions, loose_parameters, rotating_frames
from qhl.estimate.solve.descent import Goodness, either
from qhl.estimate.solve.rivals import Optima
from qhl.estimate.solve.settling import Fit
from qhl.estimate.unknowns import TIME_OFFSET, Function, Named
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
    each = [curves(unknowns, other.smoothed, other.vector) for other in optima.fits]
    blindspots = list(rotating_frames(setup, records))
    turning = {name for blindspot in blindspots for name in blindspot.names}
    flat = [*flat_directions(fit, each[0].stderr[:, -1]), *loose_parameters(fit)]
    blindspots += [spot for spot in flat if not (spot.names and turning.issuperset(spot.names))]
    lost = {name for blindspot in flat for name in blindspot.names}
    named = [t.pauli if t.kind in ("term", "parameter") else None for t in each[0].targets]
    widening = np.where([name in lost or bool(fit.failure) for name in named], np.nan, excess**0.5)
    own, *rivals = (other._replace(stderr=widening[:, None] * other.stderr) for other in each)
    covered = cover(own, rivals, optima.chances, optima.symmetries, len(terms))
    blindspots += covered.blindspots
    lost = {name for blindspot in blindspots for name in blindspot.names}
    sizes = [
        float(e) if only else None
        for e, only in zip(own.stderr[:, -1], covered.size_only, strict=True)
    ]
    own = own._replace(stderr=covered.stderr)

    missing, p_value, ratio, doubts = _verdict(fit, excess, records, fitted)
    fast = np.abs(own.values - own.expected)[: len(terms)].max(axis=1) > unknowns.widest
    too_fast = [
        term for term, is_fast in zip(terms, fast, strict=True) if is_fast and term not in lost
    ]
    doubts += [warnings.too_fast(too_fast)] if too_fast else []
    rows = dict(zip(own.targets, zip(own.values, own.stderr, strict=True), strict=True))
    noise = tuple(_noise(t, v[-1], e[-1]) for t, (v, e) in rows.items() if t.kind in CHANNELS)
    doubts += [blindspot.message for blindspot in blindspots] + warnings.poor_readouts(noise)
    chances = optima.chances * [True, *covered.kept]
    joint = tuple(
        (other.smoothed._replace(marginals=[]), c)
        for other, c in zip(optima.fits, each, strict=True)
    )
    return Estimate(
        method=method,
        experiment=setup,
        terms=terms,
        times=output_times(unknowns),
        values=own.values[: len(terms), :-1],
        stderr=own.stderr[: len(terms), :-1],
        programmed=own.expected[: len(terms), :-1],
        differences=tuple(
            Difference(
                term,
                *map(float, (own.expected[row, -1], own.values[row, -1], own.stderr[row, -1])),
                None
                if term in lost or np.isnan(own.stderr[row, -1])
                else _difference_p(fit, term, excess),
                sizes[row],
            )
            for row, term in enumerate(terms)
        ),
        records=records,
        fitted=fitted,
        p_value=p_value,
        chi2_per_dof=ratio,
        unidentifiable=tuple(name for name in (*terms, *setup.parameters) if name in lost),
        suggested_terms=tuple(entry.term for entry in missing),
        suggested_as_functions=tuple(entry.term for entry in missing if entry.varies),
        noise=noise,
        time_offset=tuple(float(part[-1]) for part in rows[TIME_OFFSET])
        if TIME_OFFSET in rows
        else None,  # type: ignore[arg-type]
        warnings=tuple(dict.fromkeys([*doubts, *said])),
        notes=warnings.untried(optima.untried, optima.unexplored),
        parameters=_parameters(fit, own, sizes),
        rates={
            f"{m.target.kind} {m.target.qubit}": RateEstimate(
                *(part[:-1] for part in rows[m.target])
            )
            for m in unknowns.members
            if isinstance(m, Function) and m.target.kind in CHANNELS
        },
        converged=not fit.failure,
        posterior=Posterior(joint, chances / chances.sum(), covered.signs, excess),
    )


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
    return (
        missing,
        p_value,
        ratio,
        doubts + ([warnings.not_converged(fit.failure)] if fit.failure else []),
    )


def _difference_p(fit: Fit, term: str, excess: float) -> float:
    """Corrected for the number of terms."""
    unknowns, chances = fit.likelihood.unknowns, []
    for index in unknowns.owners[Channel("term", term)]:
        marginal, block = fit.smoothed.marginals[index], unknowns.blocks[index]
        if not isinstance(unknowns.members[index], Named):
            chances.append(difference_p_value(marginal, unknowns.splines, unknowns.widest, excess))
            continue
        used = np.isin(list(unknowns.setup.parameters), unknowns.setup.expression(term).names)
        moved = fit.vector[block][used]
        matrix = covariance(fit.smoothed, np.eye(unknowns.size)[block][used])
        chances.append(special.chdtrc(len(moved), moved @ np.linalg.solve(matrix, moved) / excess))
    return float(min(1.0, len(unknowns.setup.unknown_terms) * len(chances) * min(chances)))


def _noise(target: Channel, value: float, stderr: float) -> NoiseEstimate:
    name = target.kind.replace("loss", "gain")
    return NoiseEstimate(
        name, target.qubit, float(value if name == target.kind else 1 - value), float(stderr)
    )


def _parameters(fit: Fit, own: Curves, sizes: list[float | None]) -> dict[str, ParameterEstimate]:
    unknowns = fit.likelihood.unknowns
    if unknowns.named is None:
        return {}
    named, block = unknowns.named
    matrix = covariance(fit.smoothed, np.eye(unknowns.size)[block])
    correlations = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    numbers, found = named.numbers(fit.vector[block]), {}
    for (name, value), shares in zip(numbers.items(), correlations.tolist(), strict=True):
        row, others = (
            own.targets.index(Channel("parameter", name)),
            dict(zip(numbers, shares, strict=True)),
        )
        del others[name]
        start = unknowns.setup.parameters[name].start
        found[name] = ParameterEstimate(
            value, float(own.stderr[row, -1]), start, others, sizes[row]
        )
    return found
