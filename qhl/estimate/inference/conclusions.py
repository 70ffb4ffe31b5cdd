"""From the optima of a fit to its estimate, for both global estimators."""

import numpy as np
from scipy import linalg, special

from qhl.estimate import settings
from qhl.estimate.estimate import (
    Difference,
    Estimate,
    ParameterEstimate,
    RateEstimate,
)
from qhl.estimate.inference import warnings
from qhl.estimate.inference.differences import difference_p_value
from qhl.estimate.inference.misfit import Data
from qhl.estimate.inference.noise import noise_estimates
from qhl.estimate.inference.posterior import Curves, Posterior, curves, output_times
from qhl.estimate.inference.signs import cover
from qhl.estimate.inference.step_errors import step_infidelity, unamplified
from qhl.estimate.inference.undetermined import (
    Blindspot,
    flat_directions,
    loose_parameters,
    rotating_frames,
)
from qhl.estimate.inference.verdict import judge
from qhl.estimate.kinds import TIME_OFFSET
from qhl.estimate.solve.rivals import Optima
from qhl.estimate.solve.settling import Fit
from qhl.model.arrays import Floats
from qhl.model.noise import CHANNELS, STEP_DETUNING
from qhl.records.averaged import Records


def conclude(method: str, optima: Optima, data: Data, said: list[str]) -> Estimate:
    """`said` are the warnings that the data itself gave."""
    fit = optima.fits[0]
    unknowns, fitted = fit.likelihood.unknowns, data.predict(fit)
    setup, terms = unknowns.setup, unknowns.setup.unknown_terms
    verdict = judge(fit, curves(unknowns, fit.smoothed, fit.vector), data, fitted)
    fit, plain = verdict.misfit[:2]
    stderr = np.sqrt(verdict.misfit.stderr**2 + (data.doubt(plain) if data.doubt else 0))
    widening = stderr / np.maximum(plain.stderr, 1e-300)
    own, sizes, blindspots, posterior = _error_bars(optima, fit, plain, data.records, widening)
    lost = {name for blindspot in blindspots for name in blindspot.names}
    differences, fast, rates, offset = [], [], {}, None
    for row, target in enumerate(own.targets):
        values, stderr, expected = own.values[row], own.stderr[row], own.expected[row]
        mean = float(values[-1]), float(stderr[-1])
        if target.kind == "term":
            term, known = target.pauli, target.pauli not in lost and np.isfinite(mean[1])
            excess = max(widening[row, -1] ** 2, np.mean(widening[row] ** 2), 1.0)
            chance = _difference_p(fit, own, row, excess) if known else None
            differences.append(Difference(term, float(expected[-1]), *mean, chance, sizes[row]))
            fast += [term] * bool(known and np.abs(values - expected).max() > unknowns.widest)
        elif target.kind in CHANNELS and unknowns.owners[target][0] in fit.smoothed.smoothings:
            rates[f"{target.kind} {target.qubit}"] = RateEstimate(values[:-1], stderr[:-1])
        elif target == TIME_OFFSET:
            offset = mean
    noise = noise_estimates(fit, own, verdict.misfit.effects or ())
    clear = [entry for entry in noise if abs(entry.value) > settings.CLEAR * entry.stderr]
    omitted = [e for e in clear if e.name == STEP_DETUNING and f"Z{e.qubit}" not in terms]
    apart = [entry for entry in clear if entry.name.startswith("readout_")]
    doubts = verdict.warnings + ([warnings.not_converged(fit.failure)] if fit.failure else [])
    doubts += [warnings.too_fast(fast)] if fast else []
    doubts += [warnings.step_detunings(omitted)] if omitted else []
    doubts += [blindspot.message for blindspot in blindspots]
    doubts += [] if data.records.signal else warnings.poor_readouts(noise)
    notes = verdict.notes + ([warnings.during_readout(apart)] if apart else [])
    if setup.errors and (combinations := list(unamplified(setup))):
        notes.append(warnings.unamplified(combinations))
    doubts += warnings.missed_pulses(setup)
    suggested = [entry.term for entry in verdict.misfit.missing] + [f"Z{e.qubit}" for e in omitted]
    chi2, dof = fit.goodness[:2]
    return Estimate(
        method=method,
        experiment=setup,
        terms=terms,
        times=output_times(unknowns),
        values=own.values[: len(terms), :-1],
        stderr=own.stderr[: len(terms), :-1],
        programmed=own.expected[: len(terms), :-1],
        differences=tuple(differences),
        records=data.records,
        fitted=fitted,
        p_value=verdict.p_value,
        chi2_per_dof=None if chi2 is None or dof < 1 else chi2 / dof,
        unidentifiable=tuple(name for name in (*terms, *setup.parameters) if name in lost),
        suggested_terms=tuple(dict.fromkeys(suggested)),
        suggested_as_functions=tuple(
            entry.term for entry in verdict.misfit.missing if entry.varies
        ),
        noise=tuple(noise),
        time_offset=offset,
        warnings=tuple(dict.fromkeys([*doubts, *said])),
        notes=(*notes, *warnings.untried(optima.untried, optima.unexplored)),
        parameters=_parameters(fit, own, sizes),
        rates=rates,
        converged=not fit.failure,
        posterior=posterior,
        verdict=verdict.word,
        test=verdict.test,
        misfit=verdict.amount,
        causes=tuple(verdict.causes),
        infidelity=step_infidelity(fit, own) if setup.errors and not fit.failure else None,
    )


def _error_bars(
    optima: Optima, shown: Fit, plain: Curves, records: Records, widening: Floats
) -> tuple[Curves, list[float | None], list[Blindspot], Posterior]:
    """The curves with their final errors; the errors of sizes whose sign alone is open; what the
    data leaves open; and the joint posterior."""
    fit, unknowns = optima.fits[0], optima.fits[0].likelihood.unknowns
    each, taken_out = [plain], plain.slopes @ (shown.vector - fit.vector)
    for other in optima.fits[1:]:
        found = curves(unknowns, other.smoothed, other.vector)
        shift = taken_out.reshape(found.values.shape)
        each.append(
            found._replace(values=found.values + shift, intercepts=found.intercepts + shift)
        )
    blindspots = list(rotating_frames(unknowns.setup, records))
    turning = {name for blindspot in blindspots for name in blindspot.names}
    flat = [*flat_directions(fit, each[0].stderr[:, -1]), *loose_parameters(fit)]
    blindspots += [spot for spot in flat if not (spot.names and turning.issuperset(spot.names))]
    lost = np.isin(each[0].names, [name for blindspot in flat for name in blindspot.names])
    factors = np.where(lost[:, None] | bool(fit.failure), np.nan, widening)
    own, *rivals = (other._replace(stderr=factors * other.stderr) for other in each)
    covered = cover(own, rivals, optima.chances, optima.symmetries)
    sizes = [e if covered.size_only[i] else None for i, e in enumerate(own.stderr[:, -1].tolist())]
    smoothed = (other.smoothed._replace(marginals=[]) for other in (shown, *optima.fits[1:]))
    joint = Posterior(
        tuple(zip(smoothed, each, strict=True)), covered.chances, covered.signs, widening
    )
    return own._replace(stderr=covered.stderr), sizes, blindspots + covered.blindspots, joint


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
    return float(min(1.0, unknowns.parts * len(unknowns.setup.unknown_terms) * chance))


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
