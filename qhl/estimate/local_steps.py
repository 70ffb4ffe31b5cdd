"""The loop of the paper's estimator: solve the local problems, then advance the states."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from qhl.dynamics.channels import experiment_channels, generators
from qhl.dynamics.kernels import add_generated
from qhl.dynamics.simulation import known_rates
from qhl.dynamics.system import System, build_system
from qhl.dynamics.tables import pauli_expectations
from qhl.errors import InputError
from qhl.machine import require_memory
from qhl.model.arrays import Flags, Floats, Integers
from qhl.model.experiment import Experiment
from qhl.model.graphs import active_neighborhoods
from qhl.model.options import LocalOptions
from qhl.model.terms import commutator_with_z


@dataclass(frozen=True, eq=False)
class LocalProblems:
    """The local problems of all monitored qubits, padded to one size so that they solve together.

    Entry (j, i) is the i-th term in qubit j's active neighborhood: its channel, and its column
    weight·⟨row⟩ of the matrix M_j. Padding has weight 0.
    """

    experiment: Experiment
    system: System
    initial: Floats
    channel: Integers
    row: Integers
    weight: Floats
    learned: Integers  # the entry's position among the unknown terms, or −1


class Reconstruction(NamedTuple):
    values: Floats  # (term, time)
    smallest_singular_values: Floats  # (time, monitored qubit)


def check_visible(experiment: Experiment, monitored: Sequence[int]) -> None:
    neighborhoods = active_neighborhoods(experiment.unknown_terms)
    seen = {term for qubit in monitored for term in neighborhoods.get(qubit, ())}
    hidden = [term for term in experiment.unknown_terms if term not in seen]
    if hidden:
        raise InputError(
            f"learn: the local estimator cannot see {', '.join(hidden)}, which commute with Z on "
            "every monitored qubit; use the method smooth, which sees them through later dynamics"
        )


def local_problems(
    experiment: Experiment, probes: Sequence[str], monitored: Sequence[int]
) -> LocalProblems:
    check_visible(experiment, monitored)
    channels = experiment_channels(experiment)
    system = build_system(channels, tuple(f"Z{qubit}" for qubit in monitored))
    require_memory(8 * 5 * len(system.keys) * len(probes), "the probes' states", "use fewer probes")
    neighborhoods = active_neighborhoods(experiment.terms)
    shape = (len(monitored), max(len(neighborhoods.get(qubit, ())) for qubit in monitored))
    channel, row, learned = np.zeros(shape, int), np.zeros(shape, int), np.full(shape, -1)
    weight = np.zeros(shape)
    number = {term: index for index, term in enumerate(experiment.terms)}
    unknown = {term: index for index, term in enumerate(experiment.unknown_terms)}
    for site, qubit in enumerate(monitored):
        for place, term in enumerate(neighborhoods.get(qubit, ())):
            weight[site, place], string = commutator_with_z(qubit, term)
            channel[site, place], learned[site, place] = number[term], unknown.get(term, -1)
            row[site, place] = system.rows([string])[0]
    initial = pauli_expectations(system.keys, probes)
    return LocalProblems(experiment, system, initial, channel, row, weight, learned)


def reconstruct(
    problems: LocalProblems,
    times: Floats,
    derivatives: Floats,
    repeats: Floats,
    variances: Floats,
    options: LocalOptions,
) -> Reconstruction:
    """Steps 2 to 6 at each of the evenly spaced `times`.

    `derivatives` of the records have shape (time, monitored qubit, probe). `repeats` and
    `variances`, of shape (monitored qubit, probe), say how often each series was given, and how
    noisy its mean is.
    """
    experiment, system = problems.experiment, problems.system
    known = known_rates(experiment, system.channels)
    numbers = generators(system.channels)
    unknown = np.array([experiment.terms.index(term) for term in experiment.unknown_terms])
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
            weights = repeats > 0, variances
            rates[unknown] = _weighted(problems, matrices, data, *weights, repeats, options.cutoff)
        padded = np.pad(singular, ((0, 0), (0, matrices.shape[2])))
        return rates, np.where(sizes > 0, padded[np.arange(len(sizes)), sizes - 1], np.inf)

    def advanced(base: Floats, state: Floats, rates: Floats, length: float) -> Floats:
        total = base.copy()
        add_generated(system.tables, numbers, rates * length, state, total)
        return total

    dt = times[1] - times[0]
    rates_at = known(times).T
    if options.update == "rk4":
        halfway = times[:-1] + dt / 2
        rates_between, slopes_between = known(halfway).T, CubicSpline(times, derivatives)(halfway)
    values = np.full((len(unknown), len(times)), np.nan)
    smallest = np.full((len(times), len(sizes)), np.nan)
    state = problems.initial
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
            add_generated(system.tables, numbers, rates * share, stage, total)
        state = total
    return Reconstruction(values, smallest)


def _weighted(
    problems: LocalProblems,
    matrices: Floats,
    data: Floats,
    present: Flags,
    variances: Floats,
    repeats: Floats,
    cutoff: float,
) -> Floats:
    """All local problems as one least-squares problem, each row weighted by its precision."""
    weights = np.where(present, 1 / variances, 0)
    weights *= repeats.sum() / weights.sum()  # keeps the cutoff's meaning
    weighted = (matrices * weights[:, :, None]).mT
    count = len(problems.experiment.unknown_terms)
    normal, pull = np.zeros((count + 1, count + 1)), np.zeros(count + 1)  # −1 lands in the spare
    index = problems.learned
    np.add.at(normal, (index[:, :, None], index[:, None, :]), weighted @ matrices)
    np.add.at(pull, index, (weighted @ data)[:, :, 0])
    strengths, directions = np.linalg.eigh(normal[:count, :count])
    kept = strengths > max(cutoff**2, 1e-14 * strengths[-1])
    return directions[:, kept] @ (pull[:count] @ directions[:, kept] / strengths[kept])
