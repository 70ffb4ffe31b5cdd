"""The records that a vector of unknowns predicts, with their derivatives and correlations."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from qhl.dynamics.channels import Channel, experiment_channels
from qhl.dynamics.patches import Patch, make_patches
from qhl.dynamics.pieces import (
    Piece,
    Wanted,
    piece_sensitivities,
    piece_values,
    pieces,
)
from qhl.dynamics.truncation import make_ladder
from qhl.estimate.likelihood.expectations import Expectations, Sweep, expectations
from qhl.estimate.likelihood.observations import Observations, observable_names
from qhl.estimate.unknowns import Unknowns
from qhl.model.arrays import Flags, Floats, Integers
from qhl.records.averaged import Z_AXIS
from qhl.records.settings import row_settings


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
class RecordModel(Expectations):
    """Each expectation is wanted for a row of the `observations`."""

    observations: Observations

    def select(self, rows: Flags) -> Self:
        return replace(super().select(rows), observations=self.observations.select(rows))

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
        return gain * self.values(vector) + shift

    def derivatives(self, vector: Floats, predicted: Floats) -> Iterator[Derivatives]:
        """The work of finding the Jacobian, one piece for each patch."""
        unknowns, strength = self.unknowns, self.observations.strength
        gain, shift = self.readout(vector)
        ideal = (predicted - shift) / np.where(np.abs(gain) < 1e-9, 1e-9, gain)
        by_readout = sum(
            sparse.diags_array(weight)
            @ unknowns.readout_slopes(part, self.observations.records.qubit, strength == 1)
            for part, weight in (("loss", -ideal), ("offset", 1 / strength))
        )
        for piece in self.slope_pieces(vector):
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
        if self.ladder.stiff and not setup.monitoring.any():  # amplitudes have no taps
            yield from ((index[rows], matrix) for rows, matrix in part._simultaneous(vector))
            return
        step, strength, gain = (
            part.observations.step,
            part.observations.strength,
            part.readout(vector)[0],
        )
        patches = make_patches(channels, self.ladder.observables, records.probes, self.slope_region)
        for own, piece in part._tapped(vector, channels, patches):
            taps = (piece.wanted.step - 1) * setup.qubits + part.observations.records.qubit[own]
            # Entry (row, tap) is ⟨Z Z⟩ of the row and a measurement no later than it.
            moments, ideal = piece_sensitivities(piece), piece_values(piece)
            for probe in np.unique(piece.wanted.probe):
                mine = np.flatnonzero(piece.wanted.probe == probe)
                rows = own[mine]
                products = moments[np.ix_(mine, np.searchsorted(piece.columns, taps[mine]))]
                connected = products - np.outer(ideal[mine], ideal[mine])
                # A projective read ends its shot, so nothing later shares it.
                shared = (strength[rows] < 1) | (step[rows, None] == step[rows])
                lower = np.tril(connected * shared * np.outer(gain[rows], gain[rows]), -1)
                yield index[rows], lower + lower.T

    def _simultaneous(self, vector: Floats) -> Iterator[tuple[Integers, Floats]]:
        """The same for Z rows that share shots only with those of their own circuit."""
        (step, _, probe), qubit = self.wanted, self.observations.records.qubit
        circuit = np.column_stack([self.sweep.index, probe, step])
        circuit = np.unique(circuit, axis=0, return_inverse=True)[1]
        later, earlier = np.nonzero((circuit[:, None] == circuit) & (qubit[:, None] > qubit))
        if not len(later):
            return
        pairs = [f"Z{qubit[a]} Z{qubit[b]}" for a, b in zip(earlier, later, strict=True)]
        names, which = np.unique(pairs, return_inverse=True)
        products = replace(
            Expectations(*(getattr(self, field.name) for field in fields(Expectations))),
            ladder=make_ladder(self.ladder.channels, tuple(names), self.ladder.probes, stiff=True),
            wanted=Wanted(step[later], which, probe[later]),
            sweep=replace(self.sweep, index=self.sweep.index[later]),
        ).values(vector)
        ideal, gain, lower = (
            self.values(vector),
            self.readout(vector)[0],
            np.zeros((len(step),) * 2),
        )
        lower[later, earlier] = products - ideal[later] * ideal[earlier]
        covariance = (lower + lower.T) * np.outer(gain, gain)
        for rows in (np.flatnonzero(circuit == own) for own in range(circuit.max() + 1)):
            yield rows, covariance[np.ix_(rows, rows)]

    def _tapped(
        self, vector: Floats, channels: tuple[Channel, ...], patches: list[Patch]
    ) -> Iterator[tuple[Integers, Piece]]:
        """Pieces whose parameters are the taps, each with its rows."""
        for own in self.each_setting:
            schedule, rates = own.route(vector, rough=True, channels=channels).applied(vector)
            amounts = schedule.weight * rates
            is_tap = np.array([channel.kind == "tap" for channel in channels])[schedule.channel]
            slopes = sparse.eye_array(len(amounts), format="csc")[:, np.flatnonzero(is_tap)].tocsr()
            for piece in pieces(patches, schedule, amounts, own.wanted, slopes):
                yield own.rows[piece.rows], piece


def record_model(unknowns: Unknowns, observations: Observations) -> RecordModel:
    records = observations.records
    names, index = observable_names(records)
    wanted, sweep = (
        Wanted(observations.step, index, records.probe_index),
        Sweep(*row_settings(records, unknowns.setup)),
    )
    ideal = expectations(unknowns, observations.times, records.probes, names, wanted, sweep)
    return RecordModel(**vars(ideal), observations=observations)
