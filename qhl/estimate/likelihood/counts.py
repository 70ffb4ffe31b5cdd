"""The likelihood of joint counts, with each qubit's readout errors.

A small system has one table of all its qubits for each circuit. A large one has a table for each
qubit with its neighbor along a tree, and takes the qubit's outcome given the neighbor's. A cell
with n shots, where m are expected, costs the multinomial deviance

    2·((n + c)·log((n + c)/(m + c)) − n + m).

The small c leaves the estimate unbiased, and keeps an outcome that the model excludes finite.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy import special

from qhl.dynamics.channels import Channel
from qhl.dynamics.pieces import Piece, Wanted, piece_sensitivities
from qhl.estimate import settings
from qhl.estimate.likelihood.expectations import Expectations, Sweep, expectations
from qhl.estimate.likelihood.mixtures import Mixtures, detuned, mixture_effects
from qhl.estimate.likelihood.records import RecordLikelihood
from qhl.estimate.solve.descent import Goodness, Limits, chi2_text
from qhl.estimate.solve.linear import Quadratic, assembled
from qhl.estimate.unknowns import Unknowns
from qhl.machine import spread
from qhl.model.arrays import Floats, Integers
from qhl.model.noise import on
from qhl.model.parts import coupling_graph
from qhl.model.setup import Setup
from qhl.model.terms import spell_term
from qhl.records.averaged import AXES
from qhl.records.counts import UNREAD, Tallies
from qhl.records.settings import row_settings

_SIGNS = np.array([1.0, -1.0])


class _Tables(NamedTuple):
    """Rows of `Tallies` with the model's numbers. `ideal` (row, subset) are the expectations of
    the qubits' products, and `reads` (row, qubit, outcome, in the subset) turn them into chances.
    `columns` (part, row, qubit) are the unknowns that are each read's loss and offset, or −1."""

    counts: Floats
    ideal: Floats
    reads: Floats
    columns: Integers
    conditional: bool

    def select(self, rows: Integers) -> "_Tables":
        return _Tables(
            self.counts[rows],
            self.ideal[rows],
            self.reads[rows],
            self.columns[:, rows],
            self.conditional,
        )

    def expected(self, changes: Floats | None = None) -> Floats:
        """The counts; or given `changes` (row, outcome, any) of the chances, theirs."""
        shape = (len(self.counts), 1 + self.conditional, -1)
        shots = self.counts.reshape(shape).sum(axis=2, keepdims=True)
        chances = _chances(self.reads, self.ideal[..., None]).reshape(shape)
        chances = chances + settings.UNLIKELY * self.conditional * (shots > 0)
        given = np.maximum(chances.sum(axis=2, keepdims=True), settings.UNLIKELY)
        if changes is None:
            return (shots * chances / given).reshape(self.counts.shape)
        moved = changes.reshape(*chances.shape, -1)
        moved = moved - (chances / given)[..., None] * moved.sum(axis=2, keepdims=True)
        return ((shots / given)[..., None] * moved).reshape(changes.shape)


@dataclass(frozen=True, eq=False)
class CountLikelihood:
    """`cell` is the row and the subset of each expectation. The likelihood of the `marginal`
    records does what needs no more."""

    marginal: RecordLikelihood
    tallies: Tallies
    model: Expectations
    cell: tuple[Integers, Integers]
    _latest: dict[bytes, _Tables] = field(default_factory=dict, init=False)

    @property
    def unknowns(self) -> Unknowns:
        return self.model.unknowns

    @property
    def limits(self) -> Limits:
        return self.marginal.limits

    def cost(self, vector: Floats) -> float:
        if not self.unknowns.feasible(vector):
            return np.inf
        seen, expected = self.tallies.counts + settings.BACKGROUND, self._tables(vector).expected()
        # Free rates can take a chance below zero, where the logarithm goes on as its tangent.
        raised, floor = expected + settings.BACKGROUND, _variance(expected)
        cells = seen * (np.log(seen / floor) + (floor - raised) / floor) - seen + raised
        return float(np.nan_to_num(2 * cells.sum(), nan=np.inf, posinf=np.inf))

    def quadratic(self, vector: Floats) -> Quadratic:
        return self._quadratic(self.model, vector, vector)

    def trial_quadratic(self, vector: Floats, terms: tuple[str, ...]) -> Quadratic:
        wider = self._model_of(self.unknowns.with_trials(terms))
        return self._quadratic(
            wider, np.pad(vector, (0, wider.unknowns.size - len(vector))), vector
        )

    def mixtures(
        self, vector: Floats, expected: Mapping[Channel, float], terms: tuple[str, ...] = ()
    ) -> Mixtures | None:
        """Each effect adds its own expected counts, so this is a linear regression."""
        tables = self._tables(vector)
        if tables.conditional:
            return None
        wider, vectors, steps = detuned(self.unknowns, vector, expected)
        other, here = replace(self, model=self._model_of(wider)), tables.expected()
        means = [
            np.mean([other._tables(side).expected() for side in own], axis=0) for own in vectors
        ]
        root = np.sqrt(_variance(here))
        white = np.moveaxis((means - here) / root / steps[:, None, None] ** 2, 0, 2)
        tried = self._model_of(self.unknowns.with_trials(terms))
        coupling = np.zeros((tried.unknowns.size, len(steps) + 1))
        padded = np.pad(vector, (0, len(coupling) - len(vector)))
        information = np.zeros((len(padded),) * 2)
        both = np.dstack([white, (tables.counts - here) / root])
        for rows, task in self._tasks(tried, padded, tables):
            columns, jacobian = _whitened_jacobian(task)
            coupling[columns] += jacobian.T @ both[rows].reshape(len(jacobian), -1)
            information[np.ix_(columns, columns)] += jacobian.T @ jacobian
        flat = white.reshape(-1, len(steps))
        score, effects = both[..., -1].ravel() @ flat, mixture_effects(self.unknowns.setup)
        return Mixtures(
            effects, score, flat.T @ flat, coupling[:, :-1], coupling[:, -1],
            model_information=information,
        )  # fmt: skip

    def until(self, step: int, vector: Floats) -> RecordLikelihood:
        return self.marginal.until(step, vector)

    def foreseen(self, vector: Floats, known: int, wanted: int) -> int:
        return self.marginal.foreseen(vector, known, wanted)

    def screening(self) -> RecordLikelihood:
        return self.marginal.screening()

    def reweighted(self, vector: Floats, fitted: float) -> "CountLikelihood":
        """It has no weights, but a large system's regions follow the marginal's."""
        if self.marginal.model.ladder.always_exact or self.marginal.weighted_at is not None:
            return self
        return count_likelihood(self.marginal.reweighted(vector, fitted), self.tallies)

    def goodness(self, vector: Floats, fitted: float) -> Goodness:
        """Pearson's test, scaled to the mean and variance that it has with few shots in a cell."""
        tables = self._tables(vector)
        expected = np.maximum(tables.expected(), 0)
        groups = expected.reshape(len(expected), 1 + tables.conditional, -1)
        variance, shots = _variance(groups), np.maximum(groups.sum(axis=2, keepdims=True), 1e-9)
        own = groups * (1 - groups / shots) / variance
        chi2 = float(np.sum((tables.counts.reshape(groups.shape) - groups) ** 2 / variance))
        if (dof := float(own.sum() - fitted)) < 1:
            return Goodness(chi2, dof, None)
        excess = 1 + np.sum(own / variance) / (2 * own.sum())
        p_value = float(special.chdtrc(dof / excess, chi2 / excess))
        doubtful = p_value < settings.POOR_FIT and chi2 > (1 + settings.MISFIT) * dof
        return Goodness(chi2, dof, p_value, doubtful, chi2_text("the joint counts", chi2, dof))

    def _model_of(self, unknowns: Unknowns) -> Expectations:
        ladder, model = self.model.ladder, self.model
        homes = _homes(self.tallies, self.cell[0], model.wanted.observable)
        other = expectations(
            unknowns,
            model.times,
            ladder.probes,
            ladder.observables,
            model.wanted,
            model.sweep,
            homes,
        )
        return replace(other, slope_region=None) if ladder.always_exact and not homes else other

    def _tables(self, vector: Floats) -> _Tables:
        if vector.tobytes() not in self._latest:
            unknowns, (_, _, qubits, axes, counts) = self.unknowns, self.tallies
            ideal, readouts = np.zeros(counts.shape), unknowns.readouts(vector)
            ideal[:, 0], ideal[self.cell] = 1, self.model.values(vector)
            gain, offset = 1 - readouts["direct_loss"][qubits], readouts["direct_offset"][qubits]
            reads = np.stack([1 + offset[..., None] * _SIGNS, gain[..., None] * _SIGNS], axis=3) / 2
            reads[axes == UNREAD] = [[1, 0], [0, 0]]
            every = range(unknowns.setup.qubits)
            columns = np.array(
                [[unknowns.column(on(f"direct_{p}", q)) for q in every] for p in ("loss", "offset")]
            )
            columns = np.where(axes == UNREAD, -1, columns[:, qubits])
            self._latest.clear()
            self._latest[vector.tobytes()] = _Tables(
                counts, ideal, reads, columns, qubits.shape[1] < len(every)
            )
        return self._latest[vector.tobytes()]

    def _quadratic(self, model: Expectations, vector: Floats, own: Floats) -> Quadratic:
        tasks = [task for _, task in self._tasks(model, vector, self._tables(own))]
        blocks = (
            spread(_normal_equations, tasks) if len(tasks) > 1 else map(_normal_equations, tasks)
        )
        return Quadratic(vector, self.cost(own), *assembled(blocks, len(vector)))

    def _tasks(
        self, model: Expectations, vector: Floats, tables: _Tables
    ) -> list[tuple[Integers, "_Task"]]:
        tasks: list[tuple[Integers, _Task]] = []
        for piece in model.slope_pieces(vector):
            rows, index = np.unique(self.cell[0][piece.rows], return_inverse=True)
            tasks.append((rows, (piece, tables.select(rows), (index, self.cell[1][piece.rows]))))
        return tasks


_Task = tuple[Piece, _Tables, tuple[Integers, Integers]]


def table_qubits(setup: Setup) -> list[tuple[int, ...]]:
    """All qubits; or each after its neighbor along a tree, and a root after −1."""
    if setup.qubits <= settings.JOINT_QUBITS:
        return [tuple(range(setup.qubits))]
    graph = coupling_graph(setup)
    roots = [min(part) for part in nx.connected_components(graph)]
    return [pair for root in roots for pair in [(-1, root), *nx.bfs_edges(graph, root)]]


def count_likelihood(marginal: RecordLikelihood, tallies: Tallies) -> CountLikelihood:
    known, (source, place, qubits, axes, counts) = marginal.model, tallies
    members = np.arange(counts.shape[1])[:, None] >> np.arange(qubits.shape[1])[::-1] & 1 == 1
    cell = np.nonzero(~(members & (axes == UNREAD)[:, None]).any(axis=2) & members.any(axis=1))
    # A qubit's own patch serves its table, so a neighbor's Z is listed again for it.
    codes = np.column_stack([qubits[cell[0]], np.where(members[cell[1]], axes[cell[0]], UNREAD)])
    distinct, observable = np.unique(codes, axis=0, return_inverse=True)
    names = tuple(
        spell_term(
            (qubit, AXES[axis]) for qubit, axis in zip(*np.split(code, 2), strict=True) if axis >= 0
        )
        for code in distinct
    )
    circuit, times = place[cell[0]], known.times
    step = np.searchsorted((times[1:] + times[:-1]) / 2, source.time[circuit])
    probe = np.array(list(map(known.ladder.probes.index, source.probes)))[
        source.probe_index[circuit]
    ]
    swept, setting = row_settings(source, known.unknowns.setup)
    model = expectations(
        known.unknowns, times, known.ladder.probes, names, Wanted(step, observable, probe),
        Sweep(swept, setting[circuit]), _homes(tallies, cell[0], observable),
    )  # fmt: skip
    model = replace(model, kept=known.kept)
    if not model.ladder.always_exact and not known.ladder.always_exact:
        model = replace(model, truncation=known.truncation, slope_region=known.slope_region)
    elif not model.ladder.always_exact:
        model = replace(model, truncation=known.truncation, slope_region=None)
    return CountLikelihood(marginal, tallies, model, (cell[0], cell[1]))


def _homes(tallies: Tallies, row: Integers, observable: Integers) -> list[int]:
    """None if there is one table of all qubits."""
    if tallies.qubits.min() >= 0:
        return []
    return tallies.qubits[row[np.unique(observable, return_index=True)[1]], -1].tolist()


def _variance(expected: Floats) -> Floats:
    return np.maximum(expected + settings.BACKGROUND, settings.BACKGROUND / 2)


def _chances(reads: Floats, ideal: Floats) -> Floats:
    """From (row, subset, any) to (row, outcome, any), one qubit after another."""
    found = ideal
    for place in range(reads.shape[1]):
        found = reads[:, place, None] @ found.reshape(len(ideal), 2**place, 2, -1)
    return found.reshape(ideal.shape)


def _whitened_jacobian(task: _Task) -> tuple[Integers, Floats]:
    """The unknowns that its tables depend on, and the derivatives (cell, one of those)."""
    piece, tables, cell = task
    more = np.unique(tables.columns[tables.columns >= 0])
    slopes = np.zeros((*tables.ideal.shape, len(piece.columns) + len(more)))
    slopes[*cell, : len(piece.columns)] = piece_sensitivities(piece)
    changes = _chances(tables.reads, slopes)
    for part, place in np.ndindex(2 * bool(len(more)), tables.reads.shape[1]):
        reads, rows = tables.reads.copy(), np.flatnonzero(tables.columns[part, :, place] >= 0)
        reads[:, place] = np.outer(_SIGNS / 2, [1, 0] if part else [0, -1])
        column = len(piece.columns) + np.searchsorted(more, tables.columns[part, rows, place])
        changes[rows, :, column] += _chances(reads, tables.ideal[..., None])[rows, :, 0]
    white = tables.expected(changes) / np.sqrt(_variance(tables.expected()))[..., None]
    return np.append(piece.columns, more), white.reshape(tables.counts.size, -1)


def _normal_equations(task: _Task) -> tuple[Integers, Floats, Floats]:
    (columns, jacobian), expected = _whitened_jacobian(task), task[1].expected()
    residuals = (task[1].counts - expected) / np.sqrt(_variance(expected))
    return columns, residuals.ravel() @ jacobian, jacobian.T @ jacobian
