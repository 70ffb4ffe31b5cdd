"""Qubits that nothing couples are fitted apart, each part by its own best estimator."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qhl.estimate import settings
from qhl.estimate.estimate import Estimate, with_few_draws
from qhl.estimate.inference.joining import joined
from qhl.estimate.methods import fitted_parts
from qhl.estimate.system import fit_system
from qhl.machine import in_processes
from qhl.model.noise import Noise
from qhl.model.parts import Qubits, noise_within, probes_within, restricted
from qhl.model.setup import Setup
from qhl.model.terms import support
from qhl.progress import counting
from qhl.records.averaged import Records
from qhl.records.averaging import Measured
from qhl.records.counts import Counts, counts_within
from qhl.records.shots import Shots, split_by_qubits
from qhl.records.traces import Traces


class _Part(NamedTuple):
    """The arguments of `fit_system`."""

    setup: Setup
    data: Measured
    records: Records
    noise: Noise | None
    parts: int


def fit_parts(
    setup: Setup, data: Measured, records: Records, noise: Noise | None, patches: int
) -> Estimate:
    groups = _groups(setup, records, noise)
    if len(groups) == 1:
        return fit_system(setup, data, records, noise, patches)

    def fitted(sets: list[Qubits]) -> Iterator[tuple[Qubits, Estimate]]:
        tasks = [
            _Part(
                _with_something_unknown(restricted(setup, qubits)),
                own,
                _records_within(records, qubits),
                noise and noise_within(noise, qubits),
                patches * len(groups),
            )
            for qubits, own in zip(sets, _split(data, sets), strict=True)
        ]
        many = len(tasks) >= settings.MANY_PARTS
        answers = (in_processes if many else map)(_fit, tasks)
        return zip(sets, counting(answers, len(tasks), "part"), strict=True)

    found = dict(fitted(groups))
    # A coupling that the model lacks may join two parts. Only their joint fit can show it.
    troubled = [qubits for qubits in groups if found[qubits].rejected][: settings.MOST_LISTED]
    for first in troubled:
        beside = _beside(first, list(found)) if first in found else []
        for second in sorted(beside, key=lambda own: found[own].p_value or 0.0):
            ((both, joint),) = fitted([tuple(sorted(first + second))])
            lacking = [{both[q] for q in support(term)} for term in joint.suggested_terms[:1]]
            if lacking and lacking[0] & set(first) and lacking[0] & set(second):
                del found[first], found[second]
                found[both] = joint
                break
    return joined(setup, records, dict(sorted(found.items())))


def _fit(part: _Part) -> Estimate:
    return with_few_draws(fit_system(*part), part.parts)


def _groups(setup: Setup, records: Records, noise: Noise | None) -> list[Qubits]:
    """Parts that were not read join the first. All must have the same times to be joined again."""
    whole, read = [tuple(range(setup.qubits))], set(records.qubit[records.time > 0].tolist())
    groups = [qubits for qubits in fitted_parts(setup, noise) if read & set(qubits)]
    if len(groups) < 2 or setup.swept or len(records.probes[0].split()) != setup.qubits:
        return whole
    groups[0] = tuple(sorted(set(whole[0]).difference(*groups[1:])))
    times = {np.union1d(records.time[np.isin(records.qubit, own)], 0).tobytes() for own in groups}
    return groups if len(times) == 1 else whole


def _with_something_unknown(setup: Setup) -> Setup:
    """A part with nothing to learn is still tested. If this term shows, it is suggested."""
    return setup if setup.unknown_terms else replace(setup, constant=("X0",))


def _split(data: Measured, sets: list[Qubits]) -> Sequence[Measured]:
    if isinstance(data, Shots):
        return split_by_qubits(data, sets)
    if isinstance(data, Counts):
        return [counts_within(data, own, probes_within(data.probes, own)) for own in sets]
    if isinstance(data, Records):
        return [_records_within(data, own) for own in sets]
    return [
        Traces(
            probes_within(data.probes, own), data.signal[..., own], data.lengths,
            None if data.final is None else data.final[..., own],
        )
        for own in sets
    ]  # fmt: skip


def _records_within(records: Records, qubits: Qubits) -> Records:
    own = records.select(np.isin(records.qubit, qubits))
    probes, index = np.unique(probes_within(records.probes, qubits), return_inverse=True)
    return replace(
        own,
        probes=tuple(probes.tolist()),
        probe_index=index[own.probe_index],
        qubit=np.searchsorted(qubits, own.qubit),
    )


def _beside(qubits: Qubits, groups: list[Qubits]) -> list[Qubits]:
    """The parts that hold the next qubits by number."""
    near = {qubit + step for qubit in qubits for step in (-1, 1)} - set(qubits)
    return [other for other in groups if near & set(other)]
