"""Evolution under large static terms, in the eigenbasis of the whole generator.

A splitting needs steps shorter than the fastest period. Here a stretch of time with the generator
L = V·Λ·V⁻¹ is exact at any length: exp(L) = V·exp(Λ)·V⁻¹. Its derivative along G is

    V·(F ∘ V⁻¹·G·V)·V⁻¹,   F_ij = (exp Λ_i − exp Λ_j)/(Λ_i − Λ_j).

The state is a vector of amplitudes if nothing decays, and else of Pauli expectations.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from qhl.dynamics.channels import Channel, generators
from qhl.dynamics.patches import Patch, built
from qhl.dynamics.schedule import Schedule, fastest_frequency
from qhl.dynamics.tables import amplitudes, pauli_action
from qhl.machine import require_memory
from qhl.model.arrays import Floats, Integers
from qhl.model.setup import Setup

Complex = NDArray[np.complexfloating]

_MOST_ROWS = 512  # an eigenbasis then takes a good part of a second
_KEPT_BYTES = 3e8


class _Space(NamedTuple):
    """Channel channel[k]'s generator has value[k] at (row[k], column[k])."""

    channel: Integers
    row: Integers
    column: Integers
    value: Any
    initial: Any
    pure: bool


def is_stiff(
    setup: Setup,
    channels: Sequence[Channel],
    times: Floats,
    probes: int,
    rates: Callable[[Floats], Floats],
) -> bool:
    """Whether this is clearly quicker than a splitting, by rough measured costs in nanoseconds."""
    pure = (
        all(c.kind in ("term", "monitor", "basis") for c in channels) and not setup.monitoring.any()
    )
    rows = (2 if pure else 4) ** setup.qubits
    if setup.evolution != "continuous" or rows > _MOST_ROWS:
        return False
    substeps = (
        np.ceil(np.diff(times) * fastest_frequency(channels, times, rates) / 0.8).clip(1).sum()
    )
    splitting = 6 * substeps * len(channels) * (150 + min(4**setup.qubits, 5e4) * probes / 2)
    changing = np.ptp(rates(np.linspace(0, times[-1], 64)[1:]), axis=1).any() or setup.varying_terms
    stretches, basis = 2 * len(times) + 60 * bool(changing), 1e5 + rows**3 * (2 if pure else 20)
    return bool(3 * (stretches * 5e4 + basis * (stretches if changing else 1)) < splitting)


def spectral_reads(
    patch: Patch,
    schedule: Schedule,
    amounts: Floats,
    wanted: tuple[Integers, Integers, Integers],
    slopes: sparse.csr_array | None = None,
) -> Floats:
    """The expectations that are wanted, each by its record time, observable and probe. With
    `slopes`, their derivatives in shape (read, parameter)."""
    assert schedule.starts is not None
    (step, observable, probe), count = wanted, len(patch.channels)
    stretch = np.cumsum(schedule.starts) - 1
    stops = np.append(0, stretch + 1)[schedule.reads[step]]
    cell, size = stretch * count + schedule.channel, (stretch[-1] + 1) * count
    totals = np.bincount(cell, amounts, size).reshape(-1, count)
    totals[:, [channel.kind == "tap" for channel in patch.channels]] = 0
    space, read = _space(patch, set(schedule.channel.tolist()))
    state, bases = space.initial.astype(complex), dict[bytes, tuple[Complex, Complex, Complex]]()
    if slopes is not None:
        rows = np.arange(slopes.shape[0])
        by_cell = sparse.csr_array((1.0 + 0 * rows, (cell[rows], rows)), (size, len(rows))) @ slopes
        require_memory(64 * state.size * slopes.shape[1], "the derivatives", "learn fewer terms")
    tangents = np.zeros((*state.shape, 0 if slopes is None else slopes.shape[1]), dtype=complex)
    found = np.zeros(len(step) if slopes is None else (len(step), slopes.shape[1]))
    for index in range(stops.max() + 1):
        for row in np.flatnonzero(stops == index):
            moved = state[:, probe[row]] if slopes is None else tangents[:, probe[row]]
            seen = read(observable[row], state[:, probe[row]]) @ moved
            found[row] = seen.real * (1 + (space.pure and slopes is not None))
        if index == stops.max():
            break
        scale = totals[index, np.abs(totals[index]).argmax()] or 1.0
        if (key := (0.0 + (totals[index] / scale).round(11)).tobytes()) not in bases:
            if 32 * len(state) ** 2 * len(bases) > _KEPT_BYTES:
                bases.clear()
            bases[key] = _eigenbasis(space, totals[index] / scale)
        rates, forth, back = bases[key]
        turned, growth = back @ state, np.exp(scale * rates)
        if slopes is not None:
            inside = growth[:, None] * (back @ tangents.reshape(len(state), -1))
            own = by_cell[index * count : (index + 1) * count]
            inside += _forcing(space, own, scale * rates, forth, back, turned).reshape(inside.shape)
            tangents = (forth @ inside).reshape(tangents.shape)
        state = forth @ (growth[:, None] * turned)
    return found


def _forcing(
    space: _Space,
    slopes: sparse.csr_array,
    exponents: Complex,
    forth: Complex,
    back: Complex,
    state: Complex,
) -> Complex:
    """(F ∘ V⁻¹·G·V)·state for each parameter's G, in shape (row, probe, parameter)."""
    gaps, growth = exponents[:, None] - exponents, np.exp(exponents)
    near = np.abs(gaps) < 1e-6
    kernel = np.where(
        near, (growth[:, None] + growth) / 2, (growth[:, None] - growth) / (gaps + near)
    )
    used = np.flatnonzero(np.diff(slopes.indptr))
    # The sum over j comes first, so that each channel costs one pass over its own entries.
    inner = np.einsum("lj,ij,jp->lip", forth, kernel, state, optimize=True)
    forced, bounds = (
        np.zeros((*state.shape, len(used)), complex),
        np.searchsorted(space.channel, [used, used + 1]),
    )
    for place, entries in enumerate(map(slice, *bounds)):
        left = space.value[entries, None] * back.T[space.row[entries]]
        forced[:, :, place] = np.einsum("ki,kip->ip", left, inner[space.column[entries]])
    return forced @ slopes[used].toarray()


def _eigenbasis(space: _Space, amounts: Floats) -> tuple[Complex, Complex, Complex]:
    """Λ, V and V⁻¹."""
    matrix = np.zeros((len(space.initial),) * 2, dtype=space.value.dtype)
    np.add.at(matrix, (space.row, space.column), amounts[space.channel] * space.value)
    if space.pure:
        hamiltonian = 1j * matrix
        energies, forth = np.linalg.eigh(
            hamiltonian if hamiltonian.imag.any() else hamiltonian.real
        )
        return -1j * energies, forth + 0j, forth.conj().T + 0j
    # A faint disorder splits the equal eigenvalues whose vectors might else coincide.
    rates, forth = np.linalg.eig(
        matrix + 1e-13 * np.random.default_rng(0).normal(size=matrix.shape)
    )
    return rates + 0j, forth + 0j, np.linalg.inv(forth) + 0j


def _space(patch: Patch, used: set[int]) -> tuple[_Space, Callable[[int, Complex], Complex]]:
    """With the function that gives the row vector which reads an observable from a state."""
    qubits, entries = len(patch.probes[0].split()), list[tuple[Any, ...]]()
    pure = all(patch.channels[number].kind == "term" for number in used)
    if pure:
        place, rows = {qubit: qubit for qubit in range(qubits)}, np.arange(2**qubits)
        for number in sorted(used):
            source, phase = pauli_action(patch.channels[number].pauli, place)
            entries.append((0 * rows + number, rows, source, -1j * phase))
        actions = [pauli_action(name, place) for name in patch.observables]
        initial = amplitudes(patch.probes).T.copy().view(complex).T

        def read(number: int, state: Complex) -> Complex:
            return (actions[number][1] * state[actions[number][0]]).conj()
    else:
        system, states = built(patch)
        (bounds, first, second), initial = system.tables, states.toarray()
        for number in sorted(used):
            (start, middle, stop), values = bounds[number], generators(patch.channels)[number]
            lead, follow, alone = first[start:middle], second[start:middle], first[middle:stop]
            places = (lead, lead), (lead, follow), (follow, lead), (follow, follow), (alone, alone)
            entries += [
                (np.full(len(row), number), row, column, np.full(len(row), value))
                for (row, column), value in zip(places, values, strict=True)
                if value
            ]
        observed = system.rows(patch.observables)

        def read(number: int, state: Complex) -> Complex:
            return (np.arange(len(state)) == observed[number]) + 0j

    channel, row, column, value = map(np.concatenate, zip(*entries, strict=True))
    return _Space(channel, row, column, value, initial, pure), read
