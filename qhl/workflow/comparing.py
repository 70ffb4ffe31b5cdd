"""What changed from one result to another."""

import os
from dataclasses import replace

import numpy as np
from scipy import special

from qhl.errors import InputError, counted, shown
from qhl.estimate.inference.changes import change_p_value, seen_through, shapes_for
from qhl.estimate.inference.survey import is_trusted
from qhl.files.disk import StrPath
from qhl.model.chip_map import spell_qubits
from qhl.model.setup import Setup
from qhl.report.chip_map import Mark, patch_parts
from qhl.report.comparison import Change, Comparison
from qhl.result import Result
from qhl.workflow.using import read_result


def compare(a: Result | StrPath, b: Result | StrPath) -> Comparison:
    """What changed from one result to another, in the terms that both learned.

    Each term is tested for a change in its mean, at any one time, and in its waves, over the times
    that both cover. The two must come from separate data. Tiled results are compared patch by
    patch, and their terms are then named as in "104 105: Z0 Z1".

    Args:
        a, b: Results, or the folders that hold them.

    Returns:
        The `changes`, the `significant_terms`, and a `plot()`.

    Example:
        >>> monday, tuesday = (qhl.run("experiment.toml", seed=day) for day in (1, 2))
        >>> qhl.compare(monday, tuesday).significant_terms
        ()
    """
    first, second = _as_result(a, "a"), _as_result(b, "b")
    return _of_chips(first, second) if first.chip or second.chip else _of_systems(first, second)


def _of_chips(first: Result, second: Result) -> Comparison:
    chip = first.chip or second.chip
    assert chip is not None
    before, after = (
        {own.physical_qubits: own for own in result.patches or (result,) if is_trusted(own)}
        for result in (first, second)
    )
    common = [qubits for qubits in before if qubits in after]
    if not common or (second.chip or chip).name != chip.name:
        raise InputError("the two results have no patch of the same chip in common")
    each = [_of_systems(before[qubits], after[qubits], len(common)) for qubits in common]
    changes, marks = [], []
    for qubits, own in zip(common, each, strict=True):
        changes += [replace(c, term=f"{spell_qubits(qubits)}: {c.term}") for c in own.changes]
        sizes = np.sqrt(np.mean(own.values**2, axis=1))
        flags = [change.significant for change in own.changes]
        size = max(sizes[flags if any(flags) else np.isfinite(own.stderr[:, 0])], default=np.nan)
        marks.append(Mark(patch_parts(before[qubits], chip), size, any(flags)))
    doubts = [doubt for own in each for doubt in own.warnings]
    if first.chip and second.chip:
        if alone := len(set(before) ^ set(after)):
            doubts.append(f"Only one of them has a trusted result for {counted(alone, 'patch')}.")
        if first.chip.apart != second.chip.apart:
            doubts.append("Only one kept its patches apart, so a change is crosstalk, or drift.")
    return Comparison(
        tuple(change.term for change in changes),
        each[0].times,
        np.vstack([own.values for own in each]),
        np.vstack([own.stderr for own in each]),
        tuple(changes),
        tuple(dict.fromkeys(doubts)),
        (chip, tuple(marks)),
    )


def _of_systems(first: Result, second: Result, patches: int = 1) -> Comparison:
    terms = tuple(term for term in first.terms if term in second.terms)
    if not terms:
        raise InputError("the two results have no learned term in common")
    _check_comparable(first.experiment, second.experiment)
    coarse, fine = sorted((first, second), key=lambda result: len(result.times))
    end = min(result.valid_until or result.end for result in (first, second))
    if not len(
        times := coarse.times[
            (coarse.times <= end) & (coarse.times >= fine.times[0] - end / len(fine.times))
        ]
    ):
        raise InputError("the two results have no time in common")
    shapes, changes, values, stderr = shapes_for(len(times)), [], [], []
    for term in terms:
        before, after = (seen_through(result, term, times, shapes) for result in (first, second))
        change, error = after.values - before.values, np.hypot(before.stderr, after.stderr)
        known = all(_is_known(result, term, end) for result in (first, second))
        p_value = (
            min(1.0, patches * len(terms) * change_p_value(change, error, len(times)))
            if known
            else None
        )
        error = error if known else np.nan * error
        means = float(before.values[0]), float(after.values[0])
        entry = Change(term, *means, float(error[0]), p_value)
        changes.append(entry if known else _of_sizes(entry, first, second, patches * len(terms)))
        values.append(change[1 : 1 + len(times)])
        stderr.append(error[1 : 1 + len(times)])
    return Comparison(
        terms, times, np.array(values), np.array(stderr), tuple(changes), _doubts(first, second)
    )


def _check_comparable(first: Setup, second: Setup) -> None:
    if None not in (first.unit, second.unit) and first.unit != second.unit:
        raise InputError(
            f"the results are in {first.unit} and in {second.unit}; fit both with one time.unit"
        )
    for name in (name for name in first.settings if name in second.settings):
        if not np.isclose(first.settings[name], second.settings[name], rtol=1e-9, atol=0):
            raise InputError(
                f"the results are shown at {name} = {first.settings[name]:g} and at "
                f"{second.settings[name]:g}; fit both with one value under [settings], or compare "
                "their parameters"
            )


def _of_sizes(entry: Change, first: Result, second: Result, tests: int) -> Change:
    """Where only a sign is open, the mean sizes can still differ."""
    both = [next(d for d in r.differences if d.term == entry.term) for r in (first, second)]
    errors = [d.stderr if d.p_value is not None else d.size_stderr or np.nan for d in both]
    if np.isnan(error := float(np.linalg.norm(errors))) or not np.isclose(first.end, second.end):
        return entry
    before, after = (abs(own.learned) for own in both)
    p_value = min(1.0, tests * 2 * float(special.ndtr(-abs(after - before) / error)))
    return Change(entry.term, before, after, error, p_value)


def _as_result(given: Result | StrPath, place: str) -> Result:
    if isinstance(given, Result):
        return given
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{place}: must be a Result or its folder, not {shown(given)}")
    return read_result(given)


def _is_known(result: Result, term: str, end: float) -> bool:
    errors = result.stderr[result.terms.index(term), result.times <= end]
    return term not in result.unidentifiable and bool(np.isfinite(errors).all())


def _doubts(first: Result, second: Result) -> tuple[str, ...]:
    doubts = [
        f"The {name} result's model does not fit its data, so a change may be that misfit."
        for name, result in (("first", first), ("second", second))
        if result.verdict == "wrong"
    ]
    places = first.physical_qubits, second.physical_qubits
    if None not in places and places[0] != places[1]:
        doubts.append("They ran on different qubits: {} and {}.".format(*places))
    if (
        first.experiment.errors
        and second.experiment.errors
        and first.experiment.dt != second.experiment.dt
    ):
        doubts.append(
            "Their steps have different lengths dt, so equal angles differ as coefficients."
        )
    unsigned = (d.term for r in (first, second) for d in r.differences if d.size_stderr)
    if names := ", ".join(dict.fromkeys(unsigned)):
        doubts.append(f"The sign of {names} is open, so only its mean size can be compared.")
    if alone := sorted(set(first.terms) ^ set(second.terms)):
        doubts.append(f"Only one of them learned {', '.join(alone)}.")
    return tuple(doubts)
