"""How much a misfit matters: how far each value moves when its likely causes are freed."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from qhl.errors import InputError
from qhl.estimate import settings
from qhl.estimate.inference.missing import MissingTerm, find_missing_terms
from qhl.estimate.inference.mixed_shots import Effect, mixed_shot_bias
from qhl.estimate.inference.posterior import Curves, curves
from qhl.estimate.kinds import TIME_OFFSET
from qhl.estimate.solve.descent import Goodness, Likelihood
from qhl.estimate.solve.settling import Fit, settle
from qhl.estimate.unknowns import Unknowns
from qhl.model.arrays import Floats
from qhl.model.setup import Setup
from qhl.model.terms import support
from qhl.records.averaged import Records

AnySetup = TypeVar("AnySetup", bound=Setup)


class Data(NamedTuple):
    """What an estimator was given. `likelihood` is of the same data under another setup, and
    `predict` gives a fit's value for each record. `affords_noise` if noise may be added.
    `doubt` is the variance that an approximate likelihood adds to each of a fit's curves."""

    records: Records
    likelihood: Callable[[Setup], Likelihood]
    predict: Callable[[Fit], Floats]
    affords_noise: bool
    doubt: Callable[[Curves], Floats] | None = None


class Misfit(NamedTuple):
    """The fit to show, which is net of effects that mix shots, with its curves.

    Attributes:
        stderr: Their errors with the misfit in them.
        shifts: How far the values moved.
        missing: The terms that are lacking once the other causes are freed.
        freed: The causes that turned out to be there.
        effects: Those among them that mix shots; None if they could not be tested.
        unexplained: The misfit that is left then, as a share of the records' size.
    """

    fit: Fit
    curves: Curves
    stderr: Floats
    shifts: Floats
    missing: list[MissingTerm]
    freed: list[str]
    effects: list[Effect] | None
    unexplained: float


def excess_variance(goodness: Goodness) -> float:
    """By how much the true variances exceed those assumed; NaN if nothing can be said."""
    if goodness.chi2 is None:
        # Errors taken from the scatter are themselves uncertain, and need a few spare records.
        level = 1 - settings.SIGNIFICANCE / 2
        student = special.stdtrit(goodness.dof, level) / special.ndtri(level)
        return float(student) ** 2 if goodness.dof >= 3 else np.nan
    poor = goodness.p_value is not None and goodness.p_value < settings.POOR_FIT
    return max(goodness.chi2 / goodness.dof, 1.0) if poor else 1.0


def weigh_misfit(
    fit: Fit, own: Curves, data: Data, missing: Sequence[MissingTerm], *, rejected: bool
) -> Misfit:
    """A rejected model is fitted again with noise and a time offset, and then with the terms that
    it still lacks. Effects that mix shots are tested wherever noise is learned, since they can
    pass for a good fit."""
    wide, freed = fit, list[str]()
    if rejected and not fit.failure:
        setup = fit.likelihood.unknowns.setup
        noisy, shifted = setup.learns_noise or data.affords_noise, setup.evolution == "continuous"
        wide = _refitted(fit, data, replace(setup, learn_noise=noisy, learn_time_offset=shifted))
        if freed := _clear_causes(wide, own):  # these would also pass for terms
            # But the best term may pass for these, so it still gets its trial below.
            steady = [entry for entry in missing[:1] if not entry.varies]
            missing = find_missing_terms(wide, excess_variance(wide.goodness))[0] or steady
        setup = wide.likelihood.unknowns.setup
        for entry in missing:
            setup = with_term(setup, entry.term, varies=entry.varies)
        completed = _refitted(wide, data, setup)
        wide, missing = (completed, missing) if _bears_out(completed, wide) else (wide, [])
        known = fit.likelihood.unknowns.setup.unknown_terms
        names = (
            f"a change of {e.term}" if e.varies and e.term in known else e.term for e in missing
        )
        freed = [*names, *_clear_causes(wide, own)]
    unknowns, excess = wide.likelihood.unknowns, excess_variance(wide.goodness)
    wider = own if wide is fit else curves(unknowns, wide.smoothed, wide.vector)
    effects: list[Effect] | None = []
    variance = excess * wider.stderr**2 + _gate_bias(wider)[:, None] ** 2
    if unknowns.setup.learns_noise and not wide.failure and np.isfinite(excess):
        effects = None
        if bias := mixed_shot_bias(wide, wider, excess):
            effects, variance = bias.effects, variance + bias.doubt**2
            if bias.corrected is not wide:
                wider = curves(unknowns, bias.corrected.smoothed, bias.corrected.vector)
                fit, own = (bias.corrected, wider) if wide is fit else (fit, own)
    rows = [wider.targets.index(target) for target in own.targets]
    shifts = wider.values[rows] - own.values
    stderr = np.maximum(
        np.sqrt(variance[rows] + shifts**2), np.sqrt(excess_variance(fit.goodness)) * own.stderr
    )
    left = _unexplained(data.records, data.predict(wide)) if rejected else 0.0
    return Misfit(fit, own, stderr, shifts, list(missing), freed, effects, left)


def with_term(setup: AnySetup, term: str, *, varies: bool) -> AnySetup:
    if setup.errors:
        setup = replace(
            setup,
            learn=setup.varying_terms,
            constant=setup.constant_terms,
            learn_errors="listed",
            learn_functions=False,
        )
    # Naming every term keeps the Trotter order, whichever list a term moves to.
    order = dict.fromkeys(setup.terms, 0.0) if term in setup.constant else {}
    kept = replace(setup, hamiltonian={**order, **setup.hamiltonian}, learn=setup.varying_terms)
    if not varies:
        return replace(kept, constant=tuple(dict.fromkeys((*setup.constant, term))))
    constant = tuple(other for other in setup.constant if other != term)
    return replace(kept, learn=(*setup.varying_terms, term), constant=constant)


def _gate_bias(own: Curves) -> Floats:
    """A real error strikes between a coupling's gates, and on a bridge it spoils the next record
    too. The model has it after them, which biases the terms nearby in proportion."""
    worst: dict[int, float] = defaultdict(float)
    for target, values in zip(own.targets, own.values, strict=True):
        for qubit in support(target.pauli) if target.kind == "pair_depolarizing" else ():
            worst[qubit] = max(worst[qubit], values[-1])
    near = [max(worst[q] for q in support(t.pauli)) if t.kind == "term" else 0 for t in own.targets]
    return settings.GATE_BIAS * np.array(near)


def _refitted(fit: Fit, data: Data, setup: Setup) -> Fit:
    if setup == fit.likelihood.unknowns.setup:
        return fit
    try:
        likelihood = data.likelihood(setup)
        return settle(likelihood, *_carried_over(fit, likelihood.unknowns))
    except InputError:  # the wider model does not fit in memory
        return fit


def _bears_out(completed: Fit, fit: Fit) -> bool:
    """The score test is of first order, and a term that gains nothing when freed is no cause."""
    if completed is fit or completed.failure:
        return True
    before = completed.likelihood.cost(_carried_over(fit, completed.likelihood.unknowns)[0])
    return not before - completed.cost < settings.AS_GOOD * excess_variance(completed.goodness)


def _clear_causes(wide: Fit, own: Curves) -> list[str]:
    """Of noise and a time offset, those that only the wider fit has, and clearly needs."""
    unknowns, causes = wide.likelihood.unknowns, []
    new = [
        t
        for t in unknowns.owners
        if t not in own.targets and t.kind not in ("term", "stray", "cut")
    ]
    groups = {"noise": set(new) - {TIME_OFFSET}, "a time offset": set(new) & {TIME_OFFSET}}
    for name, targets in ((name, targets) for name, targets in groups.items() if targets):
        entries = np.eye(unknowns.size)[sorted(map(unknowns.column, targets))]
        values = entries @ wide.vector
        chi2 = values @ np.linalg.solve(wide.smoothed.covariance(entries), values)
        if special.chdtrc(len(values), chi2 / excess_variance(wide.goodness)) < settings.POOR_FIT:
            causes.append(name)
    return causes


def _carried_over(fit: Fit, new: Unknowns) -> tuple[Floats, list[Floats]]:
    """The fit's vector and prior, for more unknowns."""
    old = fit.likelihood.unknowns
    places = {member.targets: index for index, member in enumerate(old.members)}
    vector, prior = new.cautious_start(), new.prior(1 / new.duration)
    for index, member in enumerate(new.members):
        if (place := places.get(member.targets)) is not None:
            vector[new.blocks[index]] = fit.vector[old.blocks[place]]
            if member.size == old.members[place].size:
                prior[index] = fit.smoothed.prior[place]
    return vector, prior


def _unexplained(records: Records, fitted: Floats) -> float:
    weights = records.stderr**-2.0
    missed = np.sum(weights * (records.z - fitted) ** 2) - len(weights)
    return float(np.sqrt(max(missed, 0) / max(np.sum(weights * records.z**2), len(weights))))
