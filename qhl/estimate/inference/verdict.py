"""Whether a fit is good, approximate or wrong, and why."""

from typing import NamedTuple

import numpy as np

from qhl.errors import InputError
from qhl.estimate import settings
from qhl.estimate.estimate import NoiseEstimate
from qhl.estimate.inference import warnings
from qhl.estimate.inference.misfit import Data, Misfit, excess_variance, weigh_misfit
from qhl.estimate.inference.missing import MissingTerm, find_missing_terms
from qhl.estimate.inference.noise import in_units
from qhl.estimate.inference.posterior import Curves
from qhl.estimate.solve.descent import either, least_of
from qhl.estimate.solve.settling import Fit
from qhl.model.arrays import Floats
from qhl.progress import stage
from qhl.records.residuals import stray_records


class Verdict(NamedTuple):
    """`qhl.Result` describes most of these; `amount` is its `misfit`."""

    word: str
    p_value: float | None
    test: str
    amount: float | None
    causes: list[str]
    misfit: Misfit
    warnings: list[str]
    notes: list[str]


@stage("testing the model")
def judge(fit: Fit, own: Curves, data: Data, fitted: Floats) -> Verdict:
    unknowns, goodness = fit.likelihood.unknowns, fit.goodness
    missing, p_value, test, doubts = _tests(fit)
    rejected = p_value is not None and p_value < settings.POOR_FIT
    if fit.failure and not rejected:
        p_value = None  # passing the test means nothing away from the optimum
    misfit = weigh_misfit(fit, own, data, missing, rejected=rejected)
    doubts += [warnings.lacking(misfit.missing)] if misfit.missing else []
    notes = [warnings.NO_MIXTURE_TEST] * (misfit.effects is None)
    notable, slight = list[NoiseEstimate](), list[NoiseEstimate]()
    for effect in misfit.effects or ():
        matters = rejected or effect.pull > settings.NOTABLE_PULL
        (notable if matters else slight).append(in_units(*effect[:3], unknowns))
    causes = [*misfit.freed, *warnings.effect_names(notable)]
    notes += [
        f"There is {name}, which the fit allows for." for name in warnings.effect_names(slight)
    ]
    word, amount = "untested" if p_value is None else "good", None
    if rejected or causes:
        terms = len(unknowns.setup.unknown_terms)
        added = np.maximum(misfit.stderr**2 - misfit.curves.stderr**2, 0)[:terms, :-1]
        amount = float(np.sqrt(added.mean(axis=1).max(initial=0)))
        largest = np.sqrt(np.mean(own.values[:terms, :-1] ** 2, axis=1)).max(initial=0)
        scale = max(largest, np.abs(unknowns.programmed).max(initial=0), 1 / unknowns.duration)
        gates = unknowns.setup.rotations[0] if unknowns.setup.errors else ()
        scale = max([scale, *(abs(gate.angle) / unknowns.setup.dt for gate in gates)])
        moved = np.sqrt(np.mean(misfit.shifts[:terms, :-1] ** 2, axis=1)).max(initial=0) / scale
        word = (
            "wrong"
            if fit.failure or max(moved, misfit.unexplained) > settings.WRONG
            else "approximate"
        )
        said = warnings.degree(
            word, p_value if rejected else None, test, causes, amount, amount / scale
        )
        if word == "wrong" and (fit.failure or misfit.unexplained > settings.WRONG):
            said += warnings.unexplained(misfit.unexplained, unknowns.setup)
        doubts = [said, *doubts, *(stray_records(data.records, fitted) if rejected else ())]
    doubts += [warnings.PATTERN] * bool(goodness.doubtful and goodness.chi2 is None)
    doubts += [warnings.NO_SCATTER] * bool(np.isnan(excess_variance(goodness)))
    return Verdict(word, p_value, test, amount, causes, misfit, doubts, notes)


def _tests(fit: Fit) -> tuple[list[MissingTerm], float | None, str, list[str]]:
    """The missing terms, the p-value of all tests with the test that gave it, and warnings."""
    p_value, test = fit.goodness.p_value, fit.goodness.test
    p_value = p_value and least_of(fit.likelihood.unknowns.parts, p_value)
    try:
        missing, missing_p = find_missing_terms(fit, excess_variance(fit.goodness))
    except InputError:  # too many qubits are coupled for the trial terms to fit in memory
        return [], p_value, test, [warnings.NO_SCORE_TEST]
    if p_value is not None and missing_p is not None:
        test = "the search for missing terms" if missing_p < p_value else test
        p_value = either(p_value, missing_p)
    return missing, p_value, test, []
