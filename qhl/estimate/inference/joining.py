"""The estimates of independent parts as one of the whole. Their tests are already corrected."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from qhl.estimate.estimate import Estimate, Infidelity
from qhl.estimate.inference.posterior import Draws
from qhl.estimate.inference.warnings import listed
from qhl.estimate.likelihood.observations import observe
from qhl.model.arrays import Floats
from qhl.model.parts import Qubits, probes_within, renumbered, renumbered_text
from qhl.model.setup import Setup
from qhl.records.averaged import Records

VERDICTS = ("wrong", "approximate", "untested", "good")


def joined(setup: Setup, records: Records, parts: Mapping[Qubits, Estimate]) -> Estimate:
    each = [_in_the_wholes_numbers(part, qubits) for qubits, part in parts.items()]
    names, terms = [term for part in each for term in part.terms], setup.unknown_terms
    rows = [names.index(term) for term in terms]
    differences = {entry.term: entry for part in each for entry in part.differences}
    worst = sorted(each, key=lambda part: 2.0 if part.p_value is None else part.p_value)
    suggested = [term for part in worst for term in part.suggested_terms]
    suggested += [term for term in names if term not in terms and differences[term].significant]
    pools = [part.posterior.pool for part in each if part.posterior]
    whole, fitted = _whole_records(setup, records, parts)
    ((method, _), *others) = Counter(part.method for part in each).most_common()
    note = f"The system has {len(each)} independent parts, which were fitted apart"
    note += "".join(f", {count} of them by {other}" for other, count in others)

    tested = ((p.chi2_per_dof, len(p.records)) for p in each if p.chi2_per_dof is not None)
    ratios = list(zip(*tested, strict=True))

    def stacked(name: str) -> Floats:
        return np.vstack([getattr(part, name) for part in each])[rows]

    def said(sentences: Callable[[Estimate], Iterable[str]]) -> tuple[str, ...]:
        """Each sentence once, with its parts unless it holds for all or names its own."""
        owners = defaultdict(list)
        ranked = sorted(zip(parts, each, strict=True), key=lambda p: VERDICTS.index(p[1].verdict))
        for qubits, part in ranked:
            for sentence in sentences(part):
                owners[renumbered_text(sentence, qubits)].append(" ".join(map(str, qubits[:6])))
        return tuple(
            sentence
            if len(own) == len(each)
            else f"In the part of qubits {listed(own)}: {sentence}"
            for sentence, own in owners.items()
        )

    return replace(
        worst[0],
        method=method,
        experiment=setup,
        terms=terms,
        values=stacked("values"),
        stderr=stacked("stderr"),
        programmed=stacked("programmed"),
        differences=tuple(differences[term] for term in terms),
        records=whole,
        fitted=fitted,
        chi2_per_dof=float(np.average(ratios[0], weights=ratios[1])) if ratios else None,
        unidentifiable=tuple(
            name for p in each for name in p.unidentifiable if name in (*terms, *setup.parameters)
        ),
        suggested_terms=tuple(suggested),
        suggested_as_functions=tuple(t for part in worst for t in part.suggested_as_functions),
        valid_until=min((p.valid_until for p in each if p.valid_until is not None), default=None),
        noise=tuple(entry for part in each for entry in part.noise),
        warnings=said(lambda part: part.warnings),
        notes=(f"{note}.", *said(lambda part: part.notes)),
        parameters={name: entry for part in each for name, entry in part.parameters.items()},
        rates={name: entry for part in each for name, entry in part.rates.items()},
        converged=all(part.converged for part in each),
        posterior=Draws(np.hstack([pool[: min(map(len, pools))] for pool in pools])[:, rows]),
        verdict=min((part.verdict for part in each), key=VERDICTS.index),
        misfit=max((part.misfit for part in each if part.misfit is not None), default=None),
        causes=tuple(dict.fromkeys(cause for part in each for cause in part.causes)),
        infidelity=_summed([part.infidelity for part in each]),
    )


def _in_the_wholes_numbers(part: Estimate, qubits: Qubits) -> Estimate:
    numbers, parameters = dict(enumerate(qubits)), part.experiment.parameters

    def named(names: Iterable[str]) -> tuple[str, ...]:
        return tuple(n if n in parameters else str(renumbered(n, numbers)) for n in names)

    terms = named(part.terms)
    return replace(
        part,
        terms=terms,
        differences=tuple(replace(d, term=t) for d, t in zip(part.differences, terms, strict=True)),
        unidentifiable=named(part.unidentifiable),
        suggested_terms=named(part.suggested_terms),
        suggested_as_functions=named(part.suggested_as_functions),
        noise=tuple(
            replace(
                e, qubit=qubits[e.qubit], partner=None if e.partner is None else qubits[e.partner]
            )
            for e in part.noise
        ),
        rates={f"{n.split()[0]} {qubits[int(n.split()[1])]}": r for n, r in part.rates.items()},
        test=renumbered_text(part.test, qubits),
        causes=tuple(renumbered_text(cause, qubits) for cause in part.causes),
    )


def _whole_records(
    setup: Setup, records: Records, parts: Mapping[Qubits, Estimate]
) -> tuple[Records, Floats]:
    """Probes that are alike within a part were pooled there, and share its fitted values."""
    whole = observe(records, setup).records
    fitted = whole.z.copy()
    for qubits, part in parts.items():
        own, probes = part.records, probes_within(whole.probes, qubits)
        rows = np.flatnonzero(np.isin(whole.qubit, qubits) & (whole.time >= own.time.min()))
        index = np.array([own.probes.index(probe) for probe in probes])[whole.probe_index[rows]]
        series = (index * len(qubits) + np.searchsorted(qubits, whole.qubit[rows])) * 3
        own_series = (own.probe_index * len(qubits) + own.qubit) * 3 + own.axis
        for code in np.unique(series := series + whole.axis[rows]):
            mine, known = rows[series == code], own_series == code
            fitted[mine] = np.interp(whole.time[mine], own.time[known], part.fitted[known])
    return whole, fitted


def _summed(parts: list[Infidelity | None]) -> Infidelity | None:
    known = [list(vars(part).values()) for part in parts if part]
    if len(known) < len(parts):
        return None
    table = np.array(known, dtype=float)
    (coherent, incoherent), errors = table[:, ::2].sum(0), np.linalg.norm(table[:, 1::2], axis=0)
    rest = (None, None) if np.isnan(incoherent) else (float(incoherent), float(errors[1]))
    return Infidelity(float(coherent), float(errors[0]), *rest)
