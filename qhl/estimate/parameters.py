"""The vector of unknowns, and how it sets the rate of every channel."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from qhl.dynamics.channels import Channel, experiment_channels
from qhl.dynamics.schedule import Schedule
from qhl.dynamics.simulation import known_rates
from qhl.estimate.observations import Observations
from qhl.estimate.splines import Splines, make_splines
from qhl.model.arrays import Flags, Floats, Integers
from qhl.model.experiment import Experiment
from qhl.model.noise import NOISE_NAMES, RATE_NAMES, Noise, NoisePrior, no_noise

# Enough nodes for one per step in any circuit; longer records are refined if the fit asks for it.
DEFAULT_NODES = 100
_READOUT_SPREAD = 0.2
TRIAL_SHAPES = 3
# It is listed among the noise, whose prior and place in the vector it shares.
TIME_OFFSET = ("time_offset", 0)


@dataclass(frozen=True, eq=False)
class Parameters:
    """In order: spline coefficients of each term in `learn`, each term in `constant`, and the
    learned noise. All are differences from what was expected, so a blind start is zero.

    Attributes:
        times: The record times, from 0.
        noise_entries: The (name, qubit) of each learned noise parameter.
        expected_noise, noise_spread: The mean and standard deviation of their prior.
        trial_terms: Terms that stay as they are, but have derivatives for the score test:
            TRIAL_SHAPES polynomials each, after all else.
    """

    experiment: Experiment
    times: Floats
    splines: Splines
    noise_entries: tuple[tuple[str, int], ...]
    expected_noise: Noise | None
    noise_spread: Floats
    trial_terms: tuple[str, ...] = ()

    @cached_property
    def channels(self) -> tuple[Channel, ...]:
        return experiment_channels(self.experiment, noisy=self.expected_noise is not None)

    @cached_property
    def blocks(self) -> tuple[slice, ...]:
        """Where each term lies in the vector, and then each noise parameter."""
        sizes = [len(self.splines.nodes)] * len(self.experiment.varying_terms)
        sizes += [1] * (len(self.experiment.constant) + len(self.noise_entries))
        ends = np.cumsum(sizes, dtype=int)
        return tuple(
            slice(int(end - size), int(end)) for size, end in zip(sizes, ends, strict=True)
        )

    @property
    def size(self) -> int:
        return self.blocks[-1].stop + TRIAL_SHAPES * len(self.trial_terms)

    @property
    def term_count(self) -> int:
        return len(self.experiment.unknown_terms)

    @property
    def noise_part(self) -> slice:
        start = self.blocks[self.term_count - 1].stop
        return slice(start, start + len(self.noise_entries))

    @property
    def duration(self) -> float:
        return float(self.times[-1])

    @cached_property
    def widest(self) -> float:
        """The scale of the largest coefficient that records at this spacing could tell."""
        return 1 / float(np.median(np.diff(self.times)))

    @cached_property
    def _first_column(self) -> dict[tuple[str, str], int]:
        names = [("term", term) for term in self.experiment.unknown_terms]
        names += [(name, f"Z{qubit}") for name, qubit in self.noise_entries]
        return {name: block.start for name, block in zip(names, self.blocks, strict=True)}

    @cached_property
    def _channel_columns(self) -> tuple[Integers, Flags]:
        """Each channel's first parameter, or −1, and whether it has a spline."""
        first = np.array([self._first_column.get(channel, -1) for channel in self.channels])
        return first, (first >= 0) & (
            first < len(self.splines.nodes) * len(self.experiment.varying_terms)
        )

    def noise(self, vector: Floats) -> Noise:
        start = self.expected_noise or no_noise(self.experiment.qubits)
        values = {name: np.array(getattr(start, name), dtype=float) for name in NOISE_NAMES}
        for name, qubit in set(self.noise_entries) - {TIME_OFFSET}:
            values[name][qubit] += vector[self._first_column[name, f"Z{qubit}"]]
        return Noise(**values)

    @property
    def offset_column(self) -> int | None:
        return self._first_column.get(("time_offset", "Z0"))

    def with_trials(self, terms: tuple[str, ...]) -> "Parameters":
        # Terms that the model lacks join it as known zeros, at the end of each step.
        planted = {term: 0.0 for term in terms if term not in self.experiment.terms}
        return replace(
            self, experiment=replace(self.experiment, planted=planted), trial_terms=terms
        )

    def rates(self, vector: Floats) -> Callable[[Floats], Floats]:
        """The function from times to the rates of all channels, in shape (channel, time)."""
        known = known_rates(self.experiment, self.channels, self.expected_noise)
        first, varying = self._channel_columns
        steady = np.where((first >= 0) & ~varying, vector[first], 0.0)
        coefficients = vector[first[varying, None] + np.arange(len(self.splines.nodes))]

        def rates(times: Floats) -> Floats:
            table = known(times) + steady[:, None]
            table[varying] += (self.splines.design(times) @ coefficients.T).T
            return table

        return rates

    def slopes(self, schedule: Schedule) -> sparse.csr_array:
        """d amount / d parameter for each operation."""
        first, varying = (column[schedule.channel] for column in self._channel_columns)
        steady = np.flatnonzero((first >= 0) & ~varying)
        curved = np.flatnonzero(varying)
        design = self.splines.design(schedule.time).tocsr()[curved].tocoo()
        operation = np.concatenate([steady, curved[design.row]])
        within = np.concatenate([np.zeros_like(steady), design.col])
        slope = np.concatenate([np.ones(len(steady)), design.data]) * schedule.weight[operation]
        entries = slope, (operation, first[operation] + within)
        slopes = sparse.csr_array(entries, shape=(len(first), self.size))
        return slopes + self._trial_slopes(schedule) if self.trial_terms else slopes

    def _trial_slopes(self, schedule: Schedule) -> sparse.csr_array:
        trial = {Channel("term", term): index for index, term in enumerate(self.trial_terms)}
        which = np.array([trial.get(channel, -1) for channel in self.channels])[schedule.channel]
        operation = np.flatnonzero(which >= 0)
        position = 2 * schedule.time[operation] / self.duration - 1
        shapes = np.polynomial.legendre.legvander(position, TRIAL_SHAPES - 1)
        columns = self.blocks[-1].stop + TRIAL_SHAPES * which[operation, None] + range(TRIAL_SHAPES)
        slope = (shapes * schedule.weight[operation, None]).ravel()
        entries = slope, (np.repeat(operation, TRIAL_SHAPES), columns.ravel())
        return sparse.csr_array(entries, shape=(len(which), self.size))

    def readout_slopes(self, part: str, qubit: Integers, direct: Flags) -> sparse.csr_array:
        """d (each reading's "loss" or "offset") / d parameter."""
        qubits = range(self.experiment.qubits)
        table = np.array(
            [
                [self._first_column.get((f"{kind}_{part}", f"Z{q}"), -1) for q in qubits]
                for kind in ("weak", "direct")
            ]
        )
        column = table[direct.astype(int), qubit]
        row = np.flatnonzero(column >= 0)
        return sparse.csr_array(
            (np.ones(len(row)), (row, column[row])), shape=(len(qubit), self.size)
        )


def make_parameters(
    experiment: Experiment,
    observations: Observations,
    nodes: int = DEFAULT_NODES,
    noise: NoisePrior | None = None,
) -> Parameters:
    """`noise` comes from calibration or a device's own data. Unless learned, it is held fixed."""
    times, records, qubits = observations.times, observations.records, experiment.qubits
    splines = make_splines(times, nodes, stepwise=experiment.evolution != "continuous")
    spreads: dict[tuple[str, int], float] = {}
    if experiment.learns_noise:
        if noise is None:
            sizes = [1 / times[-1] if n in RATE_NAMES else _READOUT_SPREAD for n in NOISE_NAMES]
            noise = NoisePrior(no_noise(qubits), Noise(*np.outer(sizes, np.ones(qubits))))
        entries = [(name, qubit) for name in RATE_NAMES for qubit in range(qubits)]
        for kind, rows in (
            ("weak", observations.strength < 1),
            ("direct", observations.strength == 1),
        ):
            read = np.unique(records.qubit[rows]).tolist()
            entries += [(f"{kind}_{part}", qubit) for part in ("loss", "offset") for qubit in read]
        spreads = {(name, qubit): getattr(noise.spread, name)[qubit] for name, qubit in entries}
    if experiment.learn_time_offset:
        spreads[TIME_OFFSET] = 0.05 * times[-1]
    expected = noise.mean if noise else None
    return Parameters(
        experiment, times, splines, tuple(spreads), expected, np.array([*spreads.values()])
    )
