"""The records that a vector of parameters predicts, with their derivatives and correlations."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from qhl.dynamics.channels import experiment_channels
from qhl.dynamics.propagation import Evolution, Reads, expectations, sensitivities
from qhl.dynamics.schedule import schedule_amounts
from qhl.dynamics.simulation import make_schedule
from qhl.dynamics.system import System, build_system
from qhl.dynamics.tables import pauli_expectations
from qhl.estimate.observations import Observations, observable_names
from qhl.estimate.parameters import Parameters
from qhl.model.arrays import Flags, Floats, Integers
from qhl.records.averaged import Z_AXIS


@dataclass(frozen=True, eq=False)
class RecordModel:
    parameters: Parameters
    observations: Observations
    system: System
    initial: Floats
    reads: Reads

    def select(self, rows: Flags) -> "RecordModel":
        reads = Reads(*(column[rows] for column in self.reads))
        return replace(self, observations=self.observations.select(rows), reads=reads)

    def readout(self, vector: Floats) -> tuple[Floats, Floats]:
        """The gain and the shift that turn each row's expectation into its record."""
        noise = self.parameters.noise(vector)
        qubit, strength = self.observations.records.qubit, self.observations.strength
        loss = np.where(strength == 1, noise.direct_loss[qubit], noise.weak_loss[qubit])
        offset = np.where(strength == 1, noise.direct_offset[qubit], noise.weak_offset[qubit])
        return 1 - loss, offset / strength

    def predict(self, vector: Floats) -> Floats:
        gain, shift = self.readout(vector)
        return gain * expectations(self._evolution(vector), self.reads) + shift

    def linearize(self, vector: Floats) -> tuple[Floats, Floats]:
        """The records, and their derivatives in shape (row, parameter)."""
        gain, shift = self.readout(vector)
        ideal = expectations(self._evolution(vector), self.reads)
        # Gauss-Newton needs accurate residuals, but only rough derivatives.
        rough = self._evolution(vector, rough=True)
        jacobian = sensitivities(rough, self.parameters.slopes(rough.schedule), self.reads)
        if self.parameters.noise_entries:
            jacobian *= gain[:, None]
            qubit, strength = self.observations.records.qubit, self.observations.strength
            for part, weight in (("loss", -ideal), ("offset", 1 / strength)):
                slopes = self.parameters.readout_slopes(part, qubit, strength == 1).tocoo()
                jacobian[slopes.row, slopes.col] += weight[slopes.row]
        return gain * ideal + shift, jacobian

    def covariances(self, vector: Floats) -> Iterator[tuple[Integers, Floats]]:
        """For each probe: its Z rows, and one shot's covariance between different ones of them."""
        experiment, records = self.parameters.experiment, self.observations.records
        along_z = (records.axis == Z_AXIS) & (self.observations.step > 0)
        if not along_z.any():
            return
        channels = experiment_channels(
            experiment, noisy=self.parameters.expected_noise is not None, taps=True
        )
        part = self.select(along_z)
        tapped = _model(self.parameters, part.observations, channels)
        evolution = tapped._evolution(vector, rough=True)
        is_tap = np.array([channel.kind == "tap" for channel in channels])
        taps = np.flatnonzero(is_tap[evolution.schedule.channel])
        slopes = sparse.eye_array(len(evolution.amounts), format="csc")[:, taps].tocsr()
        # Entry (row, tap) is ⟨Z Z⟩ of the row and a measurement no later than it.
        moments = sensitivities(evolution, slopes, tapped.reads)
        ideal, gain = expectations(evolution, tapped.reads), part.readout(vector)[0]
        step, strength = part.observations.step, part.observations.strength
        tap = (step - 1) * experiment.qubits + part.observations.records.qubit
        for probe in np.unique(tapped.reads.probe):
            rows = np.flatnonzero(tapped.reads.probe == probe)
            # A projective read ends its shot, so nothing later shares it.
            shared = (strength[rows] < 1) | (step[rows, None] == step[rows])
            connected = moments[np.ix_(rows, tap[rows])] - np.outer(ideal[rows], ideal[rows])
            lower = np.tril(connected * shared * np.outer(gain[rows], gain[rows]), -1)
            yield np.flatnonzero(along_z)[rows], lower + lower.T

    def _evolution(self, vector: Floats, *, rough: bool = False) -> Evolution:
        known = self.parameters.rates(vector)
        taps = len(self.system.channels) - len(self.parameters.channels)

        def rates(times: Floats) -> Floats:
            return np.pad(known(times), ((0, taps), (0, 0)))

        times = self.observations.times[: self.reads.step.max() + 1]
        schedule = make_schedule(
            self.parameters.experiment, self.system.channels, times, rates, rough=rough
        )
        return Evolution(self.system, self.initial, schedule, schedule_amounts(schedule, rates))


def record_model(parameters: Parameters, observations: Observations) -> RecordModel:
    return _model(parameters, observations, parameters.channels)


def _model(parameters: Parameters, observations: Observations, channels: tuple) -> RecordModel:
    records = observations.records
    names, index = observable_names(records)
    system = build_system(channels, names)
    reads = Reads(observations.step, system.rows(names)[index], records.probe_index)
    initial = pauli_expectations(system.keys, records.probes)
    return RecordModel(parameters, observations, system, initial, reads)
