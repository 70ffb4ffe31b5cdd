"""The loop of the paper's estimator: solve the local problems, then advance the states."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from qhl.dynamics.channels import experiment_channels, generators
from qhl.dynamics.kernels import add_generated
from qhl.dynamics.patches import built, make_patches
from qhl.dynamics.simulation import known_rates
from qhl.dynamics.tables import Tables, stacked_tables
from qhl.errors import InputError
from qhl.machine import require_memory
from qhl.model.arrays import Floats, Integers
from qhl.model.graphs import active_neighborhoods
from qhl.model.options import LocalOptions
from qhl.model.setup import Setup
from qhl.model.terms import commutator_with_z


@dataclass(frozen=True, eq=False)
class LocalProblems:
    """The local problems of all monitored qubits, padded to one size so that they solve together.

    Entry (j, i) is the i-th term in qubit j's active neighborhood: its channel, and its column
    weight·⟨row⟩ of the matrix M_j. Padding has weight 0. The state is all patches stacked,
    and `source` gives each table's channel. `known` holds all channels' rates at each half step.
    """

    times: Floats
    tables: Tables
    generators: Floats
    source: Integers
    initial: sparse.csr_array
    known: Floats
    unknown: Integers
    channel: Integers
    row: Integers
    weight: Floats
    learned: Integers  # the entry's position among the unknown terms, or −1


class Reconstruction(NamedTuple):
    values: Floats  # (term, time)
    smallest_singular_values: Floats  # (time, monitored qubit)


def check_visible(experiment: Setup, monitored: Sequence[int]) -> None:
    if experiment.parameters or experiment.learn_rates:
        raise InputError("run.method: the local estimator learns only free terms; use smooth")
    neighborhoods = active_neighborhoods(experiment.unknown_terms)
    seen = {term for qubit in monitored for term in neighborhoods.get(qubit, ())}
    hidden = [term for term in experiment.unknown_terms if term not in seen]
    if hidden:
        raise InputError(
            f"learn: the local estimator cannot see terms that commute with Z on every monitored "
            f"qubit ({', '.join(hidden)}); use smooth, which sees them through later dynamics"
        )


def local_problems(
    experiment: Setup,
    probes: tuple[str, ...],
    monitored: Sequence[int],
    times: Floats,
    region: int | None = None,
) -> LocalProblems:
    """At evenly spaced `times`, with the states exact or truncated to a `region`."""
    check_visible(experiment, monitored)
    channels, neighborhoods = (
        experiment_channels(experiment),
        active_neighborhoods(experiment.terms),
    )
    entries = [
        (site, place, term, *commutator_with_z(qubit, term))
        for site, qubit in enumerate(monitored)
        for place, term in enumerate(neighborhoods.get(qubit, ()))
    ]
    sites, places, terms, weights, strings = zip(*entries, strict=True)
    patches = make_patches(channels, strings, probes, region, [monitored[site] for site in sites])
    systems, states = zip(*map(built, patches), strict=True)
    starts = np.cumsum([0, *(len(system.keys) for system in systems)])
    require_memory(8 * 4 * starts[-1] * len(probes), "the probes' states", "use fewer probes")
    rows = np.zeros(len(entries), dtype=int)
    for patch, system, start in zip(patches, systems, starts, strict=False):
        rows[patch.observed] = start + system.rows(patch.observables)

    def padded(values: Any, empty: float) -> Any:
        table = np.full((len(monitored), max(places) + 1), empty)
        table[sites, places] = values
        return table

    number = {term: index for index, term in enumerate(experiment.terms)}
    unknown = {term: index for index, term in enumerate(experiment.unknown_terms)}
    source = np.concatenate([patch.source for patch in patches])
    return LocalProblems(
        times=times,
        tables=stacked_tables([system.tables for system in systems], starts),
        generators=generators(channels)[source],
        source=source,
        initial=sparse.vstack(states, format="csr"),
        known=known_rates(experiment, channels)(np.linspace(0, times[-1], 2 * len(times) - 1)).T,
        unknown=np.array([number[term] for term in unknown]),
        channel=padded([number[term] for term in terms], 0),
        row=padded(rows, 0),
        weight=padded(weights, 0.0),
        learned=padded([unknown.get(term, -1) for term in terms], -1),
    )


def reconstruct(
    problems: LocalProblems,
    derivatives: Floats,
    repeats: Floats,
    variances: Floats,
    options: LocalOptions,
) -> Reconstruction:
    """Steps 2 to 6 at each time.

    `derivatives` of the records have shape (time, monitored qubit, probe). `repeats` and
    `variances`, of shape (monitored qubit, probe), say how often each series was given, and how
    noisy its mean is.
    """
    times, unknown = problems.times, problems.unknown
    is_learned = problems.learned >= 0
    sizes = is_learned.sum(axis=1)
    counted = np.sqrt(repeats)[:, :, None]

    def solve(state: Floats, rates: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        """The rates of all channels, and each local matrix's smallest singular value."""
        matrices = (state[problems.row] * problems.weight[:, :, None]).mT
        data = slopes[:, :, None] - matrices @ (rates[problems.channel] * ~is_learned)[:, :, None]
        matrices = matrices * is_learned[:, None, :]
        left, singular, right = np.linalg.svd(matrices * counted, full_matrices=False)
        rates = rates.copy()
        if options.merge == "mean":
            inverse = (singular > options.cutoff) / np.maximum(singular, 1e-300)
            local = (right.mT @ (inverse[:, :, None] * (left.mT @ (data * counted))))[:, :, 0]
            owner = problems.learned[is_learned]
            rates[unknown] = np.bincount(owner, local[is_learned]) / np.bincount(owner)
        else:
            rates[unknown] = _weighted(problems, matrices, data, variances, repeats, options.cutoff)
        padded = np.pad(singular, ((0, 0), (0, matrices.shape[2])))
        return rates, np.where(sizes > 0, padded[np.arange(len(sizes)), sizes - 1], np.inf)

    def add(total: Floats, state: Floats, amounts: Floats) -> None:
        add_generated(problems.tables, problems.generators, amounts[problems.source], state, total)

    def advanced(base: Floats, state: Floats, rates: Floats, length: float) -> Floats:
        total = base.copy()
        add(total, state, rates * length)
        return total

    dt = times[1] - times[0]
    rates_at, rates_between = problems.known[::2], problems.known[1::2]
    if options.update == "rk4":
        slopes_between = CubicSpline(times, derivatives)(times[:-1] + dt / 2)
    values = np.full((len(unknown), len(times)), np.nan)
    smallest = np.full((len(times), len(sizes)), np.nan)
    state = problems.initial.toarray()
    for k in range(len(times)):
        if not np.abs(state[problems.row]).max() < 1e100:
            break  # the update has diverged, and the remaining values stay unknown
        rates, smallest[k] = solve(state, rates_at[k], derivatives[k])
        values[:, k] = rates[unknown]
        if k + 1 == len(times):
            break
        if options.update == "euler":
            state = advanced(state, state, rates, dt)
            continue
        total, stage = advanced(state, state, rates, dt / 6), state
        between = rates_between[k], slopes_between[k]
        for length, share, inputs in (
            (dt / 2, dt / 3, between),
            (dt / 2, dt / 3, between),
            (dt, dt / 6, (rates_at[k + 1], derivatives[k + 1])),
        ):
            stage = advanced(state, stage, rates, length)
            rates = solve(stage, *inputs)[0]
            add(total, stage, rates * share)
        state = total
    return Reconstruction(values, smallest)


def _weighted(
    problems: LocalProblems,
    matrices: Floats,
    data: Floats,
    variances: Floats,
    repeats: Floats,
    cutoff: float,
) -> Floats:
    """All local problems as one least-squares problem, each row weighted by its precision."""
    weights = (repeats > 0) / variances
    weights *= repeats.sum() / weights.sum()  # keeps the cutoff's meaning
    weighted = (matrices * weights[:, :, None]).mT
    count = len(problems.unknown)
    normal, pull = np.zeros((count + 1, count + 1)), np.zeros(count + 1)  # −1 lands in the spare
    index = problems.learned
    np.add.at(normal, (index[:, :, None], index[:, None, :]), weighted @ matrices)
    np.add.at(pull, index, (weighted @ data)[:, :, 0])
    strengths, directions = np.linalg.eigh(normal[:count, :count])
    kept = strengths > max(cutoff**2, 1e-14 * strengths[-1])
    return directions[:, kept] @ (pull[:count] @ directions[:, kept] / strengths[kept])
