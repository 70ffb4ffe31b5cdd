"""The records that a vector of unknowns predicts, with their derivatives and correlations."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qhl.dynamics.channels import Channel, experiment_channels
from qhl.dynamics.patches import make_patches
from qhl.dynamics.pieces import (
    Piece,
    Wanted,
    patch_values,
    piece_sensitivities,
    piece_values,
    pieces,
)
from qhl.dynamics.schedule import Schedule, schedule_amounts
from qhl.dynamics.simulation import make_schedule
from qhl.dynamics.truncation import EXACT_QUBITS, Ladder, Truncation, choose_truncation, make_ladder
from qhl.estimate import settings
from qhl.estimate.likelihood.observations import Observations, observable_names
from qhl.estimate.unknowns import TIME_OFFSET, Unknowns
from qhl.model.arrays import Flags, Floats, Integers
from qhl.records.averaged import Z_AXIS


class Derivatives(NamedTuple):
    """A piece, and what turns its expectations into records: each row's gain, and the derivatives
    (row, parameter) by the readout."""

    piece: Piece
    gain: Floats
    readout: sparse.coo_array

    def jacobian(self) -> tuple[Integers, Floats]:
        """The unknowns that its rows depend on, and the derivatives (row, one of those)."""
        columns, found = self.piece.columns, piece_sensitivities(self.piece)
        if not self.readout.nnz:
            return columns, found * self.gain[:, None] if np.any(self.gain != 1) else found
        more, index = np.unique(self.readout.col, return_inverse=True)
        direct = np.zeros((len(found), len(more)))
        direct[self.readout.row, index] = self.readout.data
        return np.append(columns, more), np.hstack([found * self.gain[:, None], direct])


@dataclass(frozen=True, eq=False)
class RecordModel:
    """Values come from the region of `truncation`, and derivatives from `slope_region`."""

    unknowns: Unknowns
    observations: Observations
    ladder: Ladder
    wanted: Wanted
    truncation: Truncation
    slope_region: int | None

    def select(self, rows: Flags) -> "RecordModel":
        wanted = Wanted(*(column[rows] for column in self.wanted))
        return replace(self, observations=self.observations.select(rows), wanted=wanted)

    def adapted(self, vector: Floats, stderr: Floats | None = None) -> "RecordModel":
        """With regions that suit this Hamiltonian. Without `stderr`, values may be rough too."""
        if self.ladder.always_exact:
            return self
        schedule, amounts = self._schedule(vector, rough=True)[:2]
        rough = choose_truncation(
            self.ladder, schedule, amounts, settings.ROUGH, settings.SLOPE_ROWS
        )
        fine = rough
        if stderr is not None and rough.region is not None:
            if self.ladder.exact_within(4**EXACT_QUBITS):
                fine = Truncation(None, 0 * rough.error)
            else:
                tolerance = settings.FAINT * self.noise_by_time(stderr)[: len(rough.error)]
                fine = choose_truncation(
                    self.ladder, schedule, amounts, tolerance, settings.VALUE_ROWS
                )
        error = np.pad(fine.error, (0, len(self.observations.times) - len(fine.error)), "edge")
        return replace(self, truncation=fine._replace(error=error), slope_region=rough.region)

    def roughened(self) -> "RecordModel":
        """With values from the small regions that serve for derivatives."""
        if self.slope_region == self.truncation.region:
            return self
        error = np.maximum(self.truncation.error, settings.ROUGH)
        return replace(self, truncation=Truncation(self.slope_region, error))

    def noise_by_time(self, stderr: Floats) -> Floats:
        """The typical error of a record at each time; infinite where there is none."""
        step, count = self.wanted.step, len(self.observations.times)
        rows = np.bincount(step, minlength=count)
        total = np.bincount(step, stderr, minlength=count)
        return np.where(rows > 0, total / np.maximum(rows, 1), np.inf)

    def readout(self, vector: Floats) -> tuple[Floats, Floats]:
        """The gain and the shift that turn each row's expectation into its record."""
        readouts = self.unknowns.readouts(vector)
        qubit, strength = self.observations.records.qubit, self.observations.strength
        loss, offset = (
            np.where(
                strength == 1, readouts[f"direct_{part}"][qubit], readouts[f"weak_{part}"][qubit]
            )
            for part in ("loss", "offset")
        )
        return 1 - loss, offset / strength

    def predict(self, vector: Floats) -> Floats:
        gain, shift = self.readout(vector)
        patches = self.ladder.patches(self.truncation.region)
        return gain * patch_values(patches, *self._schedule(vector)[:2], self.wanted) + shift

    def derivatives(self, vector: Floats, predicted: Floats) -> Iterator[Derivatives]:
        """The work of finding the Jacobian, one piece for each patch."""
        unknowns, strength = self.unknowns, self.observations.strength
        schedule, amounts, by_offset = self._schedule(vector, rough=True)
        slopes = unknowns.slopes(vector, schedule)
        if len(by_offset):
            operation = np.arange(len(by_offset))
            place = operation, np.full_like(operation, unknowns.column(TIME_OFFSET))
            slopes += sparse.csr_array((by_offset, place), shape=slopes.shape)
        gain, shift = self.readout(vector)
        ideal = (predicted - shift) / np.where(np.abs(gain) < 1e-9, 1e-9, gain)
        by_readout = sum(
            sparse.diags_array(weight)
            @ unknowns.readout_slopes(part, self.observations.records.qubit, strength == 1)
            for part, weight in (("loss", -ideal), ("offset", 1 / strength))
        )
        patches = self.ladder.patches(self.slope_region)
        for piece in pieces(patches, schedule, amounts, self.wanted, slopes):
            yield Derivatives(piece, gain[piece.rows], sparse.coo_array(by_readout[piece.rows]))  # type: ignore[index]

    def covariances(self, vector: Floats) -> Iterator[tuple[Integers, Floats]]:
        """For each probe: its Z rows, and one shot's covariance between different ones of them.

        With patches, it is for each probe and qubit, and different qubits count as independent.
        """
        setup, records = self.unknowns.setup, self.observations.records
        along_z = (records.axis == Z_AXIS) & (self.observations.step > 0)
        if not along_z.any():
            return
        channels = experiment_channels(setup, self.unknowns.expected_noise, taps=True)
        part, index = self.select(along_z), np.flatnonzero(along_z)
        schedule, amounts, _ = part._schedule(vector, rough=True, channels=channels)
        is_tap = np.array([channel.kind == "tap" for channel in channels])[schedule.channel]
        slopes = sparse.eye_array(len(amounts), format="csc")[:, np.flatnonzero(is_tap)].tocsr()
        step, strength = part.observations.step, part.observations.strength
        tap = (step - 1) * setup.qubits + part.observations.records.qubit
        gain = part.readout(vector)[0]
        patches = make_patches(channels, self.ladder.observables, records.probes, self.slope_region)
        for piece in pieces(patches, schedule, amounts, part.wanted, slopes):
            # Entry (row, tap) is ⟨Z Z⟩ of the row and a measurement no later than it.
            moments, ideal = piece_sensitivities(piece), piece_values(piece)
            for probe in np.unique(piece.wanted.probe):
                own = np.flatnonzero(piece.wanted.probe == probe)
                rows = piece.rows[own]
                products = moments[np.ix_(own, np.searchsorted(piece.columns, tap[rows]))]
                connected = products - np.outer(ideal[own], ideal[own])
                # A projective read ends its shot, so nothing later shares it.
                shared = (strength[rows] < 1) | (step[rows, None] == step[rows])
                lower = np.tril(connected * shared * np.outer(gain[rows], gain[rows]), -1)
                yield index[rows], lower + lower.T

    def _schedule(
        self, vector: Floats, *, rough: bool = False, channels: tuple[Channel, ...] | None = None
    ) -> tuple[Schedule, Floats, Floats]:
        """The schedule, its amounts, and the derivatives of the first ones by the time offset."""
        unknowns, known = self.unknowns, self.unknowns.rates(vector)
        channels = channels or unknowns.channels

        def rates(times: Floats) -> Floats:  # taps have no rate
            return np.pad(known(times), ((0, len(channels) - len(unknowns.channels)), (0, 0)))

        times = self.observations.times[: self.wanted.step.max() + 1]
        schedule = make_schedule(unknowns.setup_at(vector), channels, times, rates, rough=rough)
        if TIME_OFFSET not in unknowns.owners:
            return schedule, schedule_amounts(schedule, rates), np.zeros(0)
        # The offset is a further evolution before the first record, under the earliest Hamiltonian.
        offset, early = vector[unknowns.column(TIME_OFFSET)], 1e-6 * times[1]
        span = np.array([0, max(abs(offset), early)])
        steady = replace(unknowns.setup, hamiltonian={}, parameters={})  # it has no edges
        lead = make_schedule(
            steady, unknowns.channels, span, lambda at: known(0 * at + early), rough=rough
        )
        share = lead.weight / span[1]
        joined = Schedule(
            np.append(lead.channel, schedule.channel),
            np.append(np.full(len(share), early), schedule.time),
            np.append(share * offset, schedule.weight),
            schedule.reads + len(share),
        )
        by_offset = share * known(np.array([early]))[lead.channel, 0]
        return joined, schedule_amounts(joined, rates), by_offset


def record_model(unknowns: Unknowns, observations: Observations) -> RecordModel:
    """Unless it is small, it starts at the smallest region, until it is `adapted`."""
    records = observations.records
    names, index = observable_names(records)
    ladder = make_ladder(unknowns.channels, names, records.probes)
    region = None if ladder.always_exact else ladder.smallest
    wanted = Wanted(observations.step, index, records.probe_index)
    truncation = Truncation(region, np.zeros(len(observations.times)))
    return RecordModel(unknowns, observations, ladder, wanted, truncation, region)
