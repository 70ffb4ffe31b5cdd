"""A tiled result in words."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from qhl.errors import counted
from qhl.estimate.estimate import Estimate
from qhl.estimate.inference.survey import is_trusted, worst_difference
from qhl.model.chip_map import spell_qubits
from qhl.model.parts import Qubits, renumbered
from qhl.report.text import aligned, p_text, with_error

_MOST_ROWS, _MOST_NAMES = 12, 8


def left_out_lines(left_out: Mapping[Qubits, str]) -> list[str]:
    by_reason = defaultdict(list)
    for qubits, reason in left_out.items():
        by_reason[reason].append(spell_qubits(qubits))
    return [f"Left out {', '.join(own)}: {reason}." for reason, own in by_reason.items()]


def unit_of(estimate: Estimate) -> tuple[float, str]:
    """A circuit's errors are shown as angles."""
    setup = estimate.experiment
    return (2e3 * setup.dt, "mrad per step") if setup.errors else (1.0, "difference")


def survey_headline(estimate: Estimate) -> str:
    assert estimate.chip is not None
    trusted = [patch for patch in estimate.patches if is_trusted(patch)]
    names = [spell_qubits(patch.physical_qubits) for patch in trusted if patch.significant_terms]
    patches = f"{counted(len(trusted), 'patch')} on {estimate.chip.name}"
    if not names:
        return f"None of {patches} differs significantly from what was intended."
    shown = ", ".join(names[:_MOST_NAMES]) + ", …" * (len(names) > _MOST_NAMES)
    verb = "differs" if len(names) == 1 else "differ"
    return f"{len(names)} of {patches} {verb} from what was intended: {shown}."


def survey_rows(estimate: Estimate) -> list[tuple[str, ...]]:
    """A header, and then each patch with its significant terms, or else with its largest."""
    scale, unit = unit_of(estimate)
    rows: list[tuple[str, ...]] = [("qubits", "term", "on the chip", unit, "p", "")]
    for patch in estimate.patches:
        qubits, worst = patch.physical_qubits or (), worst_difference(patch)
        if worst is None or not is_trusted(patch):
            remark = "untested" if is_trusted(patch) else "does not fit"
            rows.append((spell_qubits(qubits), "", "", "", "", remark))
            continue
        remarks = ["differs"] * worst.significant + ["approximate"] * (
            patch.verdict == "approximate"
        )
        rows += [
            (
                spell_qubits(qubits),
                entry.term,
                str(renumbered(entry.term, dict(enumerate(qubits)))),
                with_error(scale * entry.difference, scale * entry.stderr, "+"),
                p_text(entry.p_value),
                ", ".join(remarks),
            )
            for entry in [
                worst,
                *(d for d in patch.differences if d.significant and d is not worst),
            ]
        ]
    return rows


def survey_notes(estimate: Estimate) -> list[str]:
    assert estimate.chip is not None
    scale, unit = unit_of(estimate)
    errors = defaultdict(list)
    for entry in (d for p in estimate.patches for d in p.differences if d.p_value is not None):
        errors[entry.term].append(scale * entry.stderr)
    medians = ", ".join(f"{term} {np.median(own):.2g}" for term, own in errors.items())
    return [
        f"Method {estimate.method}. p is corrected for all terms of all patches.",
        *[f"Median standard errors{', in ' + unit if scale != 1 else ''}: {medians}."]
        * bool(medians),
        *left_out_lines(estimate.chip.left_out),
    ]


def survey_text(estimate: Estimate) -> str:
    rows = survey_rows(estimate)
    count = max(_MOST_ROWS, sum(row[-1].startswith("d") for row in rows))
    more = [f"… and {len(rows) - 1 - count} more"] * (len(rows) - 1 > count)
    lines = [*aligned(rows[: count + 1], "<<<>><"), *more]
    return "\n".join([survey_headline(estimate), "", *lines, "", *survey_notes(estimate)])
