"""The evolution of an experiment with known coefficients, and its exact records."""

from collections.abc import Callable, Sequence

import numpy as np

from qhl.dynamics.channels import Channel, experiment_channels
from qhl.dynamics.propagation import Evolution, snapshots
from qhl.dynamics.schedule import (
    Schedule,
    continuous_schedule,
    midpoint_schedule,
    schedule_amounts,
    trotter_schedule,
)
from qhl.dynamics.system import build_system
from qhl.dynamics.tables import pauli_expectations
from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment
from qhl.model.noise import RATE_NAMES, Noise


def known_rates(
    experiment: Experiment, channels: Sequence[Channel], noise: Noise | None = None
) -> Callable[[Floats], Floats]:
    """The function from times to the rates of all channels, in shape (channel, time)."""
    terms = [number for number, channel in enumerate(channels) if channel.kind == "term"]
    steady = np.zeros(len(channels))
    for number, channel in enumerate(channels):
        if channel.kind == "monitor":
            steady[number] = experiment.monitoring[channel.qubit]
        elif channel.kind in RATE_NAMES and noise is not None:
            steady[number] = getattr(noise, channel.kind)[channel.qubit]

    def rates(times: Floats) -> Floats:
        table = np.repeat(steady[:, None], len(times), axis=1)
        table[terms] = experiment.applied([channels[number].pauli for number in terms], times)
        return table

    return rates


def make_schedule(
    experiment: Experiment,
    channels: Sequence[Channel],
    times: Floats,
    rates: Callable[[Floats], Floats],
    *,
    rough: bool = False,
) -> Schedule:
    """The schedule for the experiment's kind of evolution. `times` start at 0."""
    if experiment.evolution == "continuous":
        return continuous_schedule(experiment, channels, times, rates, rough=rough)
    return trotter_schedule(experiment, channels)


def exact_expectations(
    experiment: Experiment,
    probes: Sequence[str],
    observables: Sequence[str] | None = None,
    noise: Noise | None = None,
    *,
    stepwise: bool = False,
) -> Floats:
    """Expectations at the record times, in shape (probe, step, observable), planted terms
    included. The observables are by default Z of each qubit. `stepwise` selects the evolution of
    `midpoint_schedule`."""
    observables = observables or [f"Z{qubit}" for qubit in range(experiment.qubits)]
    channels = experiment_channels(experiment, noisy=noise is not None)
    system = build_system(channels, tuple(observables))
    rates = known_rates(experiment, channels, noise)
    times = np.append(0, experiment.record_times)
    schedule = (midpoint_schedule if stepwise else make_schedule)(
        experiment, channels, times, rates
    )
    initial = pauli_expectations(system.keys, probes)
    evolution = Evolution(system, initial, schedule, schedule_amounts(schedule, rates))
    return snapshots(evolution, schedule.reads[1:], system.rows(observables)).transpose(2, 0, 1)
