"""The order, times and weights in which the channels act."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import groupby

import numpy as np

from qhl.dynamics.channels import Channel
from qhl.dynamics.substeps import Rule, resolved_cuts
from qhl.errors import InputError
from qhl.model.arrays import Flags, Floats, Integers
from qhl.model.coefficients import scanned
from qhl.model.hamiltonian import INSTANT, coefficient_table, hamiltonian_edges
from qhl.model.measurement import weak_strength
from qhl.model.noise import DECAYS, FAILED_BRIDGE, TURNS
from qhl.model.rotations import Rotation, occurrences, shares
from qhl.model.setup import Setup
from qhl.model.terms import commute, flipped_qubits, support

# Weights of alternating forward and backward sweeps through the layers of a splitting.
_SECOND_ORDER = (0.5, 0.5)
# Method S₆ of Blanes and Moan, J. Comput. Appl. Math. 142, 313 (2002).
_HALF = (
    *(0.0792036964311957, 0.1303114101821663, 0.2228614958676077),
    *(-0.3667132690474257, 0.3246481886897062, 0.1096884778767498),
)
_FOURTH_ORDER = _HALF + _HALF[::-1]
# Two exponentials, each of the generators at both of Gauss's nodes, are of fourth order: Blanes and
# Moan, Appl. Numer. Math. 56, 1519 (2006).
_GAUSS = 0.5 + np.array([-1, 1]) / 12**0.5
_SHARES = 0.25 + np.array([1, -1, -1, 1]) / 12**0.5
_MAX_OPERATIONS = 20_000_000
_ACTING = {name: kind.when for name, kind in (DECAYS | TURNS).items()}
_START, _COUPLING, _DRIVEN, _IDLE = (
    [name for name, own in _ACTING.items() if own == when]
    for when in ("start", "coupling", "gates", "idle")
)

# A channel's number, and its weight in each step.
_Operation = tuple[int, Floats | float]


@dataclass(frozen=True, eq=False)
class Schedule:
    """Operation i applies exp(weight[i]·rate·G) of channel[i], with the rate taken at time[i].

    The state is read at record time k after reads[k] operations, and record time 0 is t = 0.
    With `starts`, operations act all at once in groups, each of which starts where that is set.
    With `firsts`, read k is of a run that began from the probes, at operation firsts[k].
    """

    channel: Integers
    time: Floats
    weight: Floats
    reads: Integers
    starts: Flags | None = None
    firsts: Integers | None = None

    def until(self, step: int) -> "Schedule":
        kept = slice(self.reads[step])
        starts = None if self.starts is None else self.starts[kept]
        parts = self.channel[kept], self.time[kept], self.weight[kept]
        return Schedule(*parts, self.reads[: step + 1], starts)


def in_sequence(runs: Sequence[Schedule]) -> Schedule:
    """Independent runs as one schedule, with their record times numbered through."""
    parts = ((run.channel, run.time, run.weight, run.reads) for run in runs)
    channel, time, weight, reads = map(np.concatenate, zip(*parts, strict=True))
    firsts = np.cumsum([0, *(len(run.channel) for run in runs[:-1])])
    firsts = np.repeat(firsts, [len(run.reads) for run in runs])
    return Schedule(channel, time, weight, reads + firsts, None, firsts)


def trotter_schedule(experiment: Setup, channels: Sequence[Channel]) -> Schedule:
    """The very steps that the circuits apply. Qubits idle, and so decay, after each readout."""
    dt, first = experiment.dt, _numbers(channels, *_START)
    monitoring = np.full(experiment.step_count, dt)
    monitoring[-1] *= experiment.final == "weak"
    # An outcome's mean is the strength times Z. Its turn comes first, while that Z still holds.
    strengths = weak_strength(experiment.monitoring, dt)
    sources = {number: channels[number].source for number in _numbers(channels, *_IDLE)}
    after = [(n, dt * strengths[source]) for n, source in sources.items() if source is not None]
    after += [(n, dt) for n, source in sources.items() if source is None]
    parts = [(np.array(first, dtype=int), np.full(len(first), dt / 2), np.ones(len(first)))]
    reads, done = [np.array([len(first)])], len(first)
    for steps, evolve in _alike_steps(experiment, channels):
        times = experiment.midpoints[steps]
        before = [
            *_with_its_noise(evolve, experiment, channels, times),
            *((number, dt) for number in _numbers(channels, *_DRIVEN)),
            *((number, 0.0) for number in _numbers(channels, "basis")),
            *((number, monitoring[steps]) for number in _monitors(experiment, channels)),
            *((number, dt) for number in _numbers(channels, "tap")),
        ]
        step = [*before, *after]
        weights = np.zeros((len(steps), len(step)))
        for column, (_, weight) in enumerate(step):
            weights[:, column] = weight
        numbers = np.array([number for number, _ in step], dtype=int)
        parts.append((np.tile(numbers, len(steps)), np.repeat(times, len(step)), weights.ravel()))
        reads.append(done + len(step) * np.arange(len(steps)) + len(before))
        done += weights.size
    channel, time, weight = map(np.concatenate, zip(*parts, strict=True))
    return Schedule(channel, time, weight, np.concatenate(reads))


def _alike_steps(
    experiment: Setup, channels: Sequence[Channel]
) -> Iterator[tuple[Integers, list[_Operation]]]:
    """Runs of steps that apply the same rotations, with those.

    A user's own step comes first: gate for gate if it is the model, and else as the terms that it
    applies, in its order. The terms that are left follow as in any Trotter step.
    """
    number, dt = {channel: n for n, channel in enumerate(channels)}, experiment.dt

    @cache
    def operations(rotations: tuple[Rotation, ...]) -> list[tuple[int, float]]:
        own = [(number[Channel("gate", r.term)], r.angle) for r in rotations if experiment.errors]
        if not experiment.errors:
            found = shares(occurrences(rotations), experiment.terms)
            own = [(number[Channel("term", entry.term)], share * dt) for entry, share in found]
        placed = {entry for entry, _ in own}
        rest = [(term, dt) for term in _numbers(channels, "term") if term not in placed]
        halves = [(term, dt / 2) for term, _ in rest[:-1]]
        if experiment.evolution == "trotter2":
            return [*own, *halves, *rest[-1:], *reversed(halves)]
        return own + rest

    if experiment.step is None:
        yield np.arange(experiment.step_count), list(operations(()))
        return
    listed = enumerate(map(operations, experiment.rotations))
    for numbers, alike in groupby(listed, key=lambda step: [entry for entry, _ in step[1]]):
        steps, each = zip(*alike, strict=True)
        weights = np.array([[weight for _, weight in step] for step in each])
        yield np.array(steps), list(zip(numbers, weights.T, strict=True))


def _with_its_noise(
    evolve: list[_Operation], experiment: Setup, channels: Sequence[Channel], times: Floats
) -> Iterator[_Operation]:
    """The rotations, each pair's noise after the first of its own, and each bridge's failures.

    A failed reset negates the bridged term, and later applies Z to the ancilla's qubit. If the
    term flips that qubit, the two together are that Z moved to before the term.
    """
    first_on = {support(channels[term].pauli): term for term, _ in reversed(evolve)}
    visits = Counter(term for term, _ in evolve)
    pairs, bridges = defaultdict(list), defaultdict(list)
    for number in _numbers(channels, *_COUPLING):
        pairs[first_on.get(support(channels[number].pauli))].append(number)
    for number in _numbers(channels, FAILED_BRIDGE):
        bridges[channels[number].pauli].append(number)
    for term, weight in evolve:
        name = channels[term].pauli
        moved = [n for n in bridges[name] if channels[n].source in flipped_qubits(name)]
        yield from ((number, 1.0) for number in moved)
        yield term, weight
        yield from ((number, -1.0) for number in moved)
        for number in (number for number in bridges[name] if number not in moved):
            rates = coefficient_table(experiment.hamiltonian, [name], times)
            yield number, -2 * weight * rates[0]
        yield from ((number, experiment.dt / visits[term]) for number in pairs[term])
    yield from ((number, experiment.dt) for number in pairs[None])


def continuous_schedule(
    experiment: Setup,
    channels: Sequence[Channel],
    times: Floats,
    rates: Callable[[Floats], Floats],
    *,
    rough: bool = False,
    at_once: bool = False,
    speed: float = 0.0,
) -> Schedule:
    """A splitting of the master equation between `times`, which start at 0.

    `rates` maps times to shape (channel, time), and sets the substeps. The error in an expectation
    is about 10⁻⁶, or a few in 10³ if `rough`, which is several times cheaper. If all
    channels act `at_once`, only a rate's change needs substeps, however large the rate. Else
    the substeps also suit any other rates up to that `speed`.

    No substep straddles a known jump or kink. Each is marked by operations of weight 0 for the
    terms with parameters, which carry the derivative by the jump's time.
    """
    edges, instant = hamiltonian_edges(experiment.acting, times[-1]), INSTANT * times[-1]
    edges = edges[np.diff(edges, prepend=-np.inf) > instant]
    apart = edges - times[np.searchsorted(times, edges + instant).clip(1) - 1] > instant
    read_times, times = times, np.union1d(times, edges[apart])
    if at_once:
        acting = [number for layer in _layers(experiment, channels) for number in layer]
        channel, offset = np.tile(acting, 4), np.repeat(np.tile(_GAUSS, 2), len(acting))
        weight, cuts = np.repeat(_SHARES, len(acting)), times
        rule = Rule(
            _GAUSS, np.full(2, 0.5), 1e-3 if rough else 1e-6, np.inf, 1e-2 if rough else 1e-3
        )
    else:
        phases = np.diff(times) * np.maximum(fastest_frequency(channels, times, rates), speed)
        second_order = rough or phases.max(initial=0) < 0.01
        sweeps, largest_phase = (_SECOND_ORDER, 0.35) if second_order else (_FOURTH_ORDER, 0.8)
        channel, offset, weight = _substep(_layers(experiment, channels), sweeps)
        counts = np.maximum(1, np.ceil(phases / largest_phase))
        if counts.sum() * len(channel) > _MAX_OPERATIONS:
            raise InputError(
                f"the state turns by about {phases.sum():.3g} radians, too far to follow; check "
                "that times and coefficients use the same unit"
            )
        cuts = _even_cuts(times, counts.astype(int))
        rule = Rule(*_substep([[], [0]], sweeps)[1:], 1e-3 if rough else 3e-7, largest_phase)
    end = max(experiment.duration or 0.0, times[-1])
    scans = {
        id(s): s for part in experiment.acting for v in part.values() if (s := scanned(v, end))
    }
    cuts = resolved_cuts(cuts, rates, list(scans.values()), rule)
    starts, lengths = cuts[:-1], np.diff(cuts)
    done = np.searchsorted(cuts, times) * len(channel)
    evolving = Schedule(
        np.tile(channel, len(starts)),
        (starts[:, None] + np.outer(lengths, offset)).ravel(),
        np.outer(lengths, weight).ravel(),
        done[np.searchsorted(times, read_times)],
        np.arange(done[-1]) % (len(channel) // 2) == 0 if at_once else None,
    )
    marked = [
        n for n in _numbers(channels, "term") if channels[n].pauli in experiment.parametric_terms
    ]
    evolving = _inserted(
        evolving, marked, done[np.searchsorted(times, edges - instant)], edges, 0.0
    )
    return _inserted(evolving, _numbers(channels, "tap"), evolving.reads[1:], 0.0, 0.0)


def midpoint_schedule(
    experiment: Setup,
    channels: Sequence[Channel],
    times: Floats,
    rates: Callable[[Floats], Floats],
) -> Schedule:
    """The paper's simulation: in each interval the unitary of the midpoint, then the dephasing."""
    midpoints = (times[1:] + times[:-1]) / 2

    def frozen(at: Floats) -> Floats:
        return midpoints[np.clip(np.searchsorted(times, at) - 1, 0, len(midpoints) - 1)]

    closed = replace(experiment.setup(), mode="projective", hamiltonian={}, parameters={})
    unitary = continuous_schedule(closed, channels, times, lambda at: rates(frozen(at)))
    unitary = replace(unitary, time=frozen(unitary.time))
    return _inserted(
        unitary, _monitors(experiment, channels), unitary.reads[1:], 0.0, np.diff(times)
    )


def _inserted(
    schedule: Schedule,
    added: list[int],
    places: Integers,
    time: Floats | float,
    weight: Floats | float,
) -> Schedule:
    """With the `added` channels at each place, before any read there but that at t = 0."""
    if not (added and len(places)):
        return schedule
    at = np.repeat(places, len(added))
    time, weight = (
        np.repeat(np.broadcast_to(part, len(places)), len(added)) for part in (time, weight)
    )
    return Schedule(
        np.insert(schedule.channel, at, np.tile(np.array(added, dtype=int), len(places))),
        np.insert(schedule.time, at, time),
        np.insert(schedule.weight, at, weight),
        np.append(0, schedule.reads[1:] + np.searchsorted(at, schedule.reads[1:], side="right")),
        None if schedule.starts is None else np.insert(schedule.starts, at, True),
    )


def schedule_amounts(schedule: Schedule, rates: Callable[[Floats], Floats]) -> Floats:
    """weight·rate for each operation."""
    times, index = np.unique(schedule.time, return_inverse=True)
    return schedule.weight * rates(times)[schedule.channel, index]


def _numbers(channels: Sequence[Channel], *kinds: str) -> list[int]:
    return [number for number, channel in enumerate(channels) if channel.kind in kinds]


def _monitors(experiment: Setup, channels: Sequence[Channel]) -> list[int]:
    gamma = experiment.monitoring
    return [number for number in _numbers(channels, "monitor") if gamma[channels[number].qubit]]


def _layers(experiment: Setup, channels: Sequence[Channel]) -> list[list[int]]:
    """Groups of channels that commute. The first holds no term, and time advances with it."""
    layers: list[list[int]] = []
    placed: dict[int, list[tuple[str, int]]] = defaultdict(list)
    for number in _numbers(channels, "term"):
        term = channels[number].pauli
        near = [entry for qubit in support(term) for entry in placed[qubit]]
        barred = {layer for other, layer in near if not commute(term, other)}
        layer = min(set(range(len(layers) + 1)) - barred)
        layers += [[]] * (layer == len(layers))
        layers[layer].append(number)
        for qubit in support(term):
            placed[qubit].append((term, layer))
    decays = _monitors(experiment, channels) + _numbers(channels, *_IDLE)
    return [decays, _numbers(channels, *_DRIVEN), *layers]


def _substep(layers: list[list[int]], sweeps: Sequence[float]) -> tuple[Integers, Floats, Floats]:
    return _kept_substep(tuple(map(tuple, layers)), tuple(sweeps))


@lru_cache(maxsize=64)
def _kept_substep(
    layers: tuple[tuple[int, ...], ...], sweeps: tuple[float, ...]
) -> tuple[Integers, Floats, Floats]:
    """Channels, times and weights of a substep of length 1, with repeated layers merged."""
    visits = []
    for index, weight in enumerate(sweeps):
        order = range(len(layers))[:: -1 if index % 2 else 1]
        visits += [(layer, sum(sweeps[: index | 1]), weight) for layer in order]
    operations, clock = [], 0.0
    for layer, repeats in groupby(visits, key=lambda visit: visit[0]):
        _, times, weights = zip(*repeats, strict=True)
        # The first layer spans the time that it advances, and the others act at an instant.
        time, clock = (
            (times[0], clock) if layer else (clock + sum(weights) / 2, clock + sum(weights))
        )
        operations += [(number, time, sum(weights)) for number in layers[layer]]
    channel, offset, total = np.array(operations).reshape(-1, 3).T
    return channel.astype(int), offset, total


def fastest_frequency(
    channels: Sequence[Channel], times: Floats, rates: Callable[[Floats], Floats]
) -> Floats:
    """For each interval, a bound on how fast any one qubit turns or decays."""
    inside = times[:-1, None] + np.outer(np.diff(times), np.linspace(0.1, 0.9, 5))
    sizes = np.abs(rates(inside.ravel())).reshape(len(channels), -1, 5).max(axis=2)
    return qubit_speeds(channels, sizes)


def qubit_speeds(channels: Sequence[Channel], sizes: Floats) -> Floats:
    """The same at each time, from the sizes of the rates (channel, time)."""
    return (_incidence(tuple(channels)) @ sizes).max(axis=0)


@lru_cache(maxsize=16)
def _incidence(channels: tuple[Channel, ...]) -> Floats:
    matrix = np.zeros((1 + max(max(support(c.pauli)) for c in channels), len(channels)))
    for number, channel in enumerate(channels):
        matrix[list(support(channel.pauli)), number] = 2 if channel.kind == "term" else 1
    return matrix


def _even_cuts(times: Floats, counts: Integers) -> Floats:
    lengths = np.repeat(np.diff(times) / counts, counts)
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.append(np.repeat(times[:-1], counts) + within * lengths, times[-1])
