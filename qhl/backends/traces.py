"""Voltage traces from the model. Each sample is the mean of several finer measurements."""

from dataclasses import replace

import numpy as np

from qhl.dynamics import kernels
from qhl.dynamics.channels import Channel, experiment_channels
from qhl.dynamics.propagation import make_program
from qhl.dynamics.schedule import continuous_schedule, schedule_amounts
from qhl.dynamics.simulation import known_rates
from qhl.dynamics.system import complete_system
from qhl.dynamics.tables import pauli_expectations
from qhl.errors import InputError
from qhl.machine import parallel_map, require_memory
from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment
from qhl.planning.probes import choose_probes
from qhl.records.traces import Traces, precision

_FINER = 4
_MOST_QUBITS = 6


def sample_traces(experiment: Experiment) -> Traces:
    setting = experiment.backend, experiment.evolution, experiment.mode, experiment.bases
    if setting != ("model", "continuous", "weak", ("Z",)) or experiment.qubits > _MOST_QUBITS:
        raise InputError(
            f'traces: are simulated for up to {_MOST_QUBITS} qubits, by the backend "model", with '
            'evolution = "continuous", mode = "weak" and no other bases than Z'
        )
    probes, qubits, shots = choose_probes(experiment), experiment.qubits, experiment.shots
    size = shots * (8 * len(probes) * experiment.step_count * qubits + 64 * 4**qubits)
    require_memory(size, "the traces", "lower run.shots")
    channels = experiment_channels(experiment)
    rates, system = known_rates(experiment, channels), complete_system(channels, qubits)
    count = experiment.step_count * _FINER
    times = np.append(0, np.append(np.arange(count) + 0.5, count) * experiment.dt / _FINER)
    schedule = continuous_schedule(
        replace(experiment, mode="projective"), channels, times, rates, rough=True
    )
    amounts, stops = schedule_amounts(schedule, rates), schedule.reads
    programs = [
        make_program(channels, schedule.channel[span], amounts[span])
        for span in map(slice, stops[:-1], stops[1:])
    ]
    strength, none = precision(experiment) / _FINER, np.zeros(0, dtype=int)
    missed = np.exp(strength / 2 - experiment.monitoring * experiment.dt / _FINER)
    z_rows, (bounds, first, _) = system.rows([f"Z{q}" for q in range(qubits)]), system.tables

    def measure(state: Floats, qubit: int, u: Floats) -> None:
        _, middle, stop = bounds[channels.index(Channel("monitor", f"Z{qubit}"))]
        # A monitor's table lists only its coherences, so the populations are paired up here.
        without = np.flatnonzero(system.keys & (system.keys[z_rows[qubit]] | 1 << qubit) == 0)
        with_z = np.searchsorted(system.keys, system.keys[without] | system.keys[z_rows[qubit]])
        plain, signed = state[without], state[with_z]
        state[without], state[with_z] = plain + u * signed, signed + u * plain
        state[first[middle:stop]] *= np.sqrt(1 - u**2) * missed[qubit]
        state /= state[0]

    def draw(probe: int) -> tuple[Floats, Floats]:
        random = np.random.default_rng([experiment.seed, probe])
        state = np.repeat(
            pauli_expectations(system.keys, probes[probe : probe + 1]).toarray(), shots, 1
        )
        signal, final = np.full((count, qubits, shots), np.nan), np.zeros((qubits, shots))
        for index, program in enumerate(programs):
            done = np.array([len(program.channel)])
            kernels.propagate(system.tables, program, state, done, none, np.zeros((1, 0, shots)))
            for qubit in range(qubits) if index == count else np.flatnonzero(strength):
                side = np.sign(state[z_rows[qubit]] - random.uniform(-1, 1, shots))
                if index == count:
                    final[qubit] = side
                else:
                    signal[index, qubit] = side + random.normal(size=shots) / np.sqrt(
                        strength[qubit]
                    )
                measure(
                    state,
                    int(qubit),
                    side if index == count else np.tanh(strength[qubit] * signal[index, qubit]),
                )
        return signal.reshape(-1, _FINER, qubits, shots).mean(axis=1).transpose(2, 0, 1), final.T

    signal, final = map(np.array, zip(*parallel_map(draw, range(len(probes))), strict=True))
    bits = final < 0 if experiment.final == "projective" else None
    return Traces.from_signal(signal.astype(np.float32), probes, bits)
