"""The patches of a tiled run as one estimate, whose values are the chip's averages."""

from collections.abc import Sequence

import numpy as np

from qhl.errors import counted
from qhl.estimate.estimate import Difference, Estimate
from qhl.estimate.inference.posterior import Draws
from qhl.estimate.inference.warnings import listed
from qhl.model.chip_map import ChipMap, spell_qubits
from qhl.model.setup import Setup


def is_trusted(patch: Estimate) -> bool:
    return patch.converged and patch.verdict != "wrong"


def worst_difference(patch: Estimate) -> Difference | None:
    """The largest significant one, or else the largest that is known at all."""
    known = [entry for entry in patch.differences if entry.p_value is not None]
    return max(
        known, key=lambda d: (d.significant, difference_size(patch, d), -d.stderr), default=None
    )


def difference_size(patch: Estimate, entry: Difference) -> float:
    """The least that it surely is, so that a poorly known term does not pass for a large one: its
    rms over the window, with two standard errors taken off."""
    row = patch.terms.index(entry.term)
    least = np.abs(patch.values[row] - patch.programmed[row]) - 2 * patch.stderr[row]
    return float(np.sqrt(np.mean(np.fmax(least, 0) ** 2)))


def surveyed(setup: Setup, patches: Sequence[Estimate], chip: ChipMap, failed: int) -> Estimate:
    """The worst patch comes first. A term is significant if it is on any patch that is trusted."""
    patches, terms = sorted(patches, key=_rank), setup.unknown_terms
    trusted = [patch for patch in patches if is_trusted(patch)] or patches
    rows = [[patch.terms.index(term) for term in terms] for patch in trusted]
    values, stderr = (
        np.array([getattr(patch, name)[own] for patch, own in zip(trusted, rows, strict=True)])
        for name in ("values", "stderr")
    )
    entries = [[p.differences[row] for row in own] for p, own in zip(trusted, rows, strict=True)]
    known = np.array([[entry.p_value is not None for entry in own] for own in entries])
    # Patches count alike, but for those with large errors.
    errors = np.array([[entry.stderr for entry in own] for own in entries]).reshape(known.shape)
    usual = np.ma.median(np.ma.masked_array(errors, ~known), axis=0).filled(1.0)
    weights = np.where(known, np.fmax(errors, 2 * usual) ** -2.0, 1.0 * ~known.any(axis=0))
    weights /= weights.sum(axis=0)

    def mean(each: np.ndarray, power: int = 1) -> np.ndarray:
        own = weights.reshape(weights.shape + (1,) * (each.ndim - 2))
        return np.sum(np.where(own > 0, own * each, 0) ** power, axis=0) ** (1 / power)

    learned = mean(np.array([[e.learned for e in own] for own in entries]).reshape(known.shape))
    differences = tuple(
        Difference(
            term,
            entries[0][row].programmed,
            float(learned[row]),
            float(mean(errors, 2)[row]),
            min(
                (own[row].p_value or 0.0 for own, k in zip(entries, known, strict=True) if k[row]),
                default=None,
            ),
        )
        for row, term in enumerate(terms)
    )
    pools = [p.posterior.pool[:, own] for p, own in zip(trusted, rows, strict=True) if p.posterior]
    # Each patch drew with the same seed, so their draws are shuffled apart.
    random, count = np.random.default_rng(0), min(map(len, pools), default=0)
    draws = [random.permutation(pool[:count]).transpose(1, 0, 2) for pool in pools]
    tested = min(patches, key=lambda patch: 2.0 if patch.p_value is None else patch.p_value)
    verdicts, records = {patch.verdict for patch in patches}, trusted[0].records
    return Estimate(
        method=trusted[0].method,
        experiment=setup,
        terms=terms,
        times=trusted[0].times,
        values=mean(values),
        stderr=mean(stderr, 2),
        programmed=trusted[0].programmed[rows[0]],
        differences=differences,
        records=records,
        fitted=trusted[0].fitted,
        p_value=tested.p_value,
        test=f"{tested.test} on patch {spell_qubits(tested.physical_qubits)}",
        unidentifiable=tuple(entry.term for entry in differences if entry.p_value is None),
        suggested_terms=tuple(dict.fromkeys(t for p in patches for t in p.suggested_terms)),
        warnings=tuple(_warnings(patches, failed)),
        converged=trusted[0].converged,
        posterior=Draws(mean(np.array(draws)).transpose(1, 0, 2)) if draws else None,
        verdict=verdicts.pop() if len(verdicts) == 1 else "approximate",
        misfit=max((p.misfit for p in trusted if p.misfit is not None), default=None),
        patches=tuple(patches),
        chip=chip,
    )


def _rank(patch: Estimate) -> tuple[int, float]:
    worst = worst_difference(patch)
    if worst is None or not is_trusted(patch):
        return 1, 0.0
    return 0 if worst.significant else 2, -difference_size(patch, worst)


def _warnings(patches: Sequence[Estimate], failed: int) -> list[str]:
    kinds = {
        "The model does not fit {}, so do not trust what is given for it: {}.": [
            p for p in patches if not is_trusted(p)
        ],
        "Terms seem to be lacking on {}: {}.": [p for p in patches if p.suggested_terms],
        "There are other warnings for {}, in the report and in `patches`: {}.": [
            p for p in patches if p.warnings and is_trusted(p) and not p.suggested_terms
        ],
    }
    said = [
        sentence.format(
            counted(len(own), "patch"), listed([spell_qubits(p.physical_qubits) for p in own])
        )
        for sentence, own in kinds.items()
        if own
    ]
    return [f"The fit failed on {counted(failed, 'patch')}."] * bool(failed) + said
