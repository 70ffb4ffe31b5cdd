"""What compiled circuits will cost in QPU time."""

import numpy as np

from qhl.circuits.compiler import Compiled
from qhl.circuits.physical import Wiring
from qhl.errors import InputError
from qhl.model.experiment import Experiment
from qhl.model.noise import Clock
from qhl.planning.probes import circuit_probes
from qhl.records.calibration import round_counts

# IBM's published limits for one job, and its overhead.
MAX_EXECUTIONS = 10_000_000
MAX_SECONDS = 3 * 3600
JOB_OVERHEAD = 2.0
# Short jobs lose little when one fails, and show drift; the overhead stays under a tenth.
_JOB_SECONDS = 30.0


def seconds_per_shot(compiled: Compiled) -> float:
    """QPU time for one shot of every circuit."""
    delay, pubs = compiled.wiring.chip.rep_delay, zip(compiled.pubs, compiled.seconds, strict=True)
    return sum(len(pub.values) * (delay + seconds) for pub, seconds in pubs)


def forecast_seconds(experiment: Experiment, wiring: Wiring, clock: Clock) -> float:
    """About `seconds_per_shot`, with no need to compile."""
    chip, steps, probes = wiring.chip, experiment.step_count, len(circuit_probes(experiment))
    cycle, window = sum(clock) * experiment.dt, clock.readout * experiment.dt
    read = max(chip.duration("measure", (qubit,)) for qubit in wiring.placement.system)
    lengths = np.arange(1, steps + 1) if experiment.mode == "projective" else np.array([steps])
    seconds = probes * np.sum(chip.rep_delay + lengths * cycle + read)
    others = round_counts(experiment, wiring.edition)[::2]
    calibration = 3 * chip.rep_delay + steps * cycle + sum(others) * max(window, read / 2)
    return float(seconds + 2 * calibration * experiment.device.calibration)


def shots_per_job(compiled: Compiled) -> int:
    """Per probe, since every job holds every probe. Jobs come out about equal."""
    experiment, chip = compiled.experiment, compiled.wiring.chip
    each, circuits = seconds_per_shot(compiled), sum(len(pub.values) for pub in compiled.pubs)
    limit = min(chip.max_shots, MAX_EXECUTIONS // circuits, int(0.8 * MAX_SECONDS / each))
    wanted = experiment.device.shots_per_job
    if (wanted or 1) > limit:
        raise InputError(f"device.shots_per_job: IBM's limits allow {limit:,} here, not {wanted}")
    if wanted:
        return wanted
    most = min(limit, max(1, int(_JOB_SECONDS / each), experiment.shots // 50))
    return -(-experiment.shots // -(-experiment.shots // most))


def circuit_costs(compiled: Compiled) -> dict[str, float]:
    chip = compiled.wiring.chip
    longest = compiled.probes[-1].circuit
    pairs = sum(len(i.qubits) == 2 and i.name != "barrier" for i in longest.data)
    seconds, t2 = (
        compiled.seconds[len(compiled.probes) - 1],
        np.median([chip.t2[list(own.placement.system)].min() for own in compiled.patches]),
    )
    return {
        "circuits": sum(len(pub.values) for pub in compiled.pubs),
        "physical qubits": len(active_qubits(compiled)),
        "depth": longest.depth(),
        "two-qubit gates per step": pairs / compiled.experiment.step_count,
        "duration, µs": seconds * 1e6,
        "duration / shortest T2": float(seconds / t2),
    }


def active_qubits(compiled: Compiled) -> list[int]:
    found = set[int]()
    for own in compiled.rounds or (compiled,):
        circuit = own.probes[-1].circuit
        used = {q for i in circuit.data if i.name not in ("barrier", "delay") for q in i.qubits}
        found |= {circuit.find_bit(q).index for q in used} | {*own.wiring.placement.qubits}
    return sorted(found)
