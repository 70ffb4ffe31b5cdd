"""The evolution of an experiment with known coefficients, and its exact records."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from qhl.dynamics.channels import Channel, experiment_channels
from qhl.dynamics.patches import MAX_ROWS, forget_patches
from qhl.dynamics.pieces import Wanted, patch_values
from qhl.dynamics.schedule import (
    Schedule,
    continuous_schedule,
    midpoint_schedule,
    schedule_amounts,
    trotter_schedule,
)
from qhl.dynamics.spectral import is_stiff
from qhl.dynamics.truncation import EXACT_QUBITS, Truncation, choose_truncation, make_ladder
from qhl.model.arrays import Floats
from qhl.model.noise import Noise
from qhl.model.setup import Setup

# Several times what a fit affords, so that simulated data is better than the model that fits it.
_PATCH_ROWS = 450_000


def known_rates(
    experiment: Setup, channels: Sequence[Channel], noise: Noise | None = None
) -> Callable[[Floats], Floats]:
    """The function from times to the rates of all channels, in shape (channel, time)."""
    terms = [number for number, channel in enumerate(channels) if channel.kind == "term"]
    steady = np.zeros(len(channels))
    for number, channel in enumerate(channels):
        if channel.kind == "monitor":
            steady[number] = experiment.monitoring[channel.qubit]
        elif channel.kind == "gate":
            steady[number] = 1.0  # its angles are the weights
        elif noise is not None:
            steady[number] = noise.levels.get(channel, 0.0)
    stray = [
        (channels.index(Channel("stray", term)), noise.levels[cause] * shares)
        for cause, imprint in (noise.imprints.items() if noise else ())
        for term, shares in imprint.items()
        if noise
    ]

    def rates(times: Floats) -> Floats:
        table = np.repeat(steady[:, None], len(times), axis=1)
        table[terms] = experiment.applied([channels[number].pauli for number in terms], times)
        for number, values in stray:
            table[number] += values[experiment.step_at(times)]
        return table

    return rates


def make_schedule(
    experiment: Setup,
    channels: Sequence[Channel],
    times: Floats,
    rates: Callable[[Floats], Floats],
    *,
    rough: bool = False,
    stiff: bool = False,
    speed: float = 0.0,
) -> Schedule:
    """The schedule for the experiment's kind of evolution. `times` start at 0."""
    if experiment.evolution == "continuous":
        return continuous_schedule(
            experiment, channels, times, rates, rough=rough, at_once=stiff, speed=speed
        )
    return trotter_schedule(experiment, channels)


def exact_expectations(
    experiment: Setup,
    probes: Sequence[str],
    observables: Sequence[str] | None = None,
    noise: Noise | None = None,
    *,
    stepwise: bool = False,
    tolerance: float = 0.0,
) -> Floats:
    """Expectations at the record times, in shape (probe, step, observable), planted terms
    included. The observables are by default Z of each qubit.

    `stepwise` selects the evolution of `midpoint_schedule`. A system too large to be exact is
    truncated, to within `tolerance` if it can be, and with a warning if not.
    """
    if "end" in experiment.swept and experiment.steps != 1:  # each time is a run of its own
        runs = (
            replace(
                experiment, duration=time, steps=1, settings={**experiment.settings, "end": time}
            )
            for time in experiment.record_times.tolist()
        )
        each = [
            exact_expectations(run, probes, observables, noise, tolerance=tolerance) for run in runs
        ]
        return np.concatenate(each, axis=1)
    names = tuple(observables or (f"Z{qubit}" for qubit in range(experiment.qubits)))
    channels = experiment_channels(experiment, noise)
    rates = known_rates(experiment, channels, noise)
    times = np.append(0, experiment.record_times)
    stiff = not stepwise and is_stiff(experiment, channels, times, len(probes), rates)
    make = midpoint_schedule if stepwise else partial(make_schedule, stiff=stiff)
    schedule = make(experiment, channels, times, rates)
    amounts = schedule_amounts(schedule, rates)
    ladder = make_ladder(channels, names, tuple(probes), stiff=stiff)
    region, error = Truncation(None, np.zeros(1))
    if not ladder.exact_within(4**EXACT_QUBITS if tolerance else MAX_ROWS):
        region, error = choose_truncation(ladder, schedule, amounts, tolerance, _PATCH_ROWS)
    if error[-1] > max(5 * tolerance, 1e-9):
        logging.getLogger("qhl").warning(
            "The simulated records are truncated to regions of %s qubits. Their error reaches "
            "about %.1g by the end.", region, error[-1],
        )  # fmt: skip
    shape = (len(probes), len(times) - 1, len(names))
    probe, step, observable = np.indices(shape).reshape(3, -1)
    wanted = Wanted(step + 1, observable, probe)
    values = patch_values(ladder.patches(region), schedule, amounts, wanted)
    if region is not None:
        forget_patches()  # they can take gigabytes
    return values.reshape(shape)
