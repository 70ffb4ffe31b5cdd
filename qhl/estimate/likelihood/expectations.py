"""The expectation values that a vector of unknowns predicts, and their derivatives."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from qhl.dynamics.patches import Patch
from qhl.dynamics.pieces import Piece, Wanted, patch_values, pieces
from qhl.dynamics.spectral import is_stiff
from qhl.dynamics.truncation import EXACT_QUBITS, Ladder, Truncation, choose_truncation, make_ladder
from qhl.estimate import settings
from qhl.estimate.likelihood.routes import Evolving, Route, Run
from qhl.estimate.unknowns import Unknowns
from qhl.model.arrays import Flags, Floats, Integers


@dataclass(frozen=True, eq=False)
class Sweep:
    """The settings under which the data was taken, and the index of each wanted value's."""

    settings: Sequence[dict[str, float]]
    index: Integers


@dataclass(frozen=True, eq=False)
class Expectations:
    """`times` are those that `wanted` counts. Values come from the region of `truncation`, and
    derivatives from `slope_region`."""

    unknowns: Unknowns
    times: Floats
    ladder: Ladder
    wanted: Wanted
    sweep: Sweep
    truncation: Truncation
    slope_region: int | None
    kept: dict[Hashable, Route]

    @cached_property
    def each_setting(self) -> list[Evolving]:
        found, order = [], np.argsort(self.sweep.index, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(self.sweep.index[order])) + 1):
            wanted = Wanted(*(column[rows] for column in self.wanted))
            steps = np.arange(max(wanted.step.max(), 1) + 1)
            if len(self.sweep.settings) > 1 and self.unknowns.setup.evolution == "continuous":
                steps = np.union1d(wanted.step, steps[[0, -1]])
            wanted = wanted._replace(step=np.searchsorted(steps, wanted.step))
            run = Run(self.sweep.settings[self.sweep.index[rows[0]]], self.times[steps])
            found.append(Evolving(self.unknowns, [run], wanted, rows, self.ladder.stiff, self.kept))
        return found

    @cached_property
    def evolutions(self) -> list[Evolving]:
        """A small system's runs are joined, unless a parameter moves their edges."""
        each, named = self.each_setting, self.unknowns.named
        small = self.unknowns.setup.qubits <= settings.FEW_NOISY_QUBITS and not self.ladder.stiff
        if len(each) == 1 or not small or (named and named[0].shaping.any()):
            return each
        runs = [own.runs[0] for own in each]
        step, *others = map(np.concatenate, zip(*(own.wanted for own in each), strict=True))
        before = np.cumsum([0, *(len(run.times) for run in runs[:-1])])
        wanted = Wanted(step + np.repeat(before, [len(own.rows) for own in each]), *others)
        rows = np.concatenate([own.rows for own in each])
        return [replace(each[0], runs=runs, wanted=wanted, rows=rows)]

    def select(self, rows: Flags) -> Self:
        wanted = Wanted(*(column[rows] for column in self.wanted))
        return replace(self, wanted=wanted, sweep=replace(self.sweep, index=self.sweep.index[rows]))

    def adapted(self, vector: Floats, stderr: Floats | None = None) -> Self:
        """With regions that suit this Hamiltonian. Without `stderr`, values may be rough too."""
        if self.ladder.always_exact:
            return self
        run = Run({}, self.times[: self.wanted.step.max() + 1])
        whole = Evolving(self.unknowns, [run], self.wanted, self.sweep.index, False, self.kept)
        schedule, amounts = whole.amounts(vector, rough=True)
        fine = rough = choose_truncation(
            self.ladder, schedule, amounts, settings.ROUGH, settings.SLOPE_ROWS
        )
        if stderr is not None and rough.region is not None:
            if self.ladder.exact_within(4**EXACT_QUBITS):
                fine = Truncation(None, 0 * rough.error)
            else:
                tolerance = settings.FAINT * self.noise_by_time(stderr)[: len(rough.error)]
                fine = choose_truncation(
                    self.ladder, schedule, amounts, tolerance, settings.VALUE_ROWS
                )
        error = np.pad(fine.error, (0, len(self.times) - len(fine.error)), "edge")
        return replace(self, truncation=fine._replace(error=error), slope_region=rough.region)

    def roughened(self) -> Self:
        """With values from the small regions that serve for derivatives."""
        if self.slope_region == self.truncation.region:
            return self
        error = np.maximum(self.truncation.error, settings.ROUGH)
        return replace(self, truncation=Truncation(self.slope_region, error))

    def noise_by_time(self, stderr: Floats) -> Floats:
        """The typical error of a value at each time; infinite where there is none."""
        rows = np.bincount(self.wanted.step, minlength=len(self.times))
        total = np.bincount(self.wanted.step, stderr, minlength=len(self.times))
        return np.where(rows > 0, total / np.maximum(rows, 1), np.inf)

    def values(self, vector: Floats) -> Floats:
        found, patches = (
            np.empty(len(self.wanted.step)),
            self.ladder.patches(self.truncation.region),
        )
        for own in self.evolutions:
            found[own.rows] = patch_values(patches, *own.amounts(vector), own.wanted)
        return found

    def slope_pieces(self, vector: Floats) -> Iterator[Piece]:
        """The work of finding the Jacobian, one piece for each setting and patch."""
        patches: list[Patch] = self.ladder.patches(self.slope_region)
        for own in self.evolutions:
            route = own.route(vector, rough=True)
            schedule, rates = route.applied(vector)
            slopes = route.slopes(vector, schedule, rates)
            for piece in pieces(patches, schedule, schedule.weight * rates, own.wanted, slopes):
                yield piece._replace(rows=own.rows[piece.rows])


def expectations(
    unknowns: Unknowns,
    times: Floats,
    probes: tuple[str, ...],
    observables: tuple[str, ...],
    wanted: Wanted,
    sweep: Sweep,
    homes: Sequence[int] | None = None,
) -> Expectations:
    """Unless it is small, it starts at the smallest region, until it is `adapted`."""
    known = unknowns.rates(np.zeros(unknowns.size))
    spans = times[[0, -1]] if "end" in unknowns.setup.swept else times
    stiff = is_stiff(unknowns.setup, unknowns.channels, spans, len(probes), known)
    ladder = make_ladder(unknowns.channels, observables, probes, homes, stiff=stiff)
    region = None if ladder.always_exact else ladder.smallest
    truncation = Truncation(region, np.zeros(len(times)))
    return Expectations(unknowns, times, ladder, wanted, sweep, truncation, region, {})
