"""Single shots under the model: draw them, or give their likelihood and scores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from qhl.dynamics import lane_kernels
from qhl.dynamics.channels import BASIS_TURNS, Channel
from qhl.dynamics.kernels import Program
from qhl.dynamics.lane_kernels import Readings
from qhl.dynamics.lanes import LANES
from qhl.dynamics.propagation import exponentials, make_program
from qhl.dynamics.schedule import Schedule
from qhl.dynamics.system import complete_system
from qhl.dynamics.tables import Tables, amplitude_tables, amplitudes, pauli_expectations
from qhl.model.arrays import Flags, Floats, Integers
from qhl.model.measurement import step_strengths
from qhl.model.noise import ROTATIONS, TURNS
from qhl.model.setup import Setup
from qhl.records.shots import pack


@dataclass(frozen=True, eq=False)
class Filter:
    """What stays fixed while coefficients change: states (probe, row), and the operations.

    Operation i is the schedule's operation source[i]. Where step[i] ≥ 0 it measures its channel's
    qubit at that step (from 0), and then it has no source. Where steer[i] ≥ 0, the outcome in that
    bit gives it its sign.
    """

    channels: tuple[Channel, ...]
    pure: bool
    tables: Tables
    initial: Floats
    z_rows: Integers
    strengths: Floats
    channel: Integers
    source: Integers
    step: Integers
    qubit: Integers
    steer: Integers
    bases: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Pass:
    """A filter with numbers in it, ready for the kernels. The probes take the programs in turn, one
    for each basis."""

    tables: Tables
    initial: Floats
    programs: list[Program]
    readings: Readings
    inverses: list[Floats]
    parameters: int


def build_filter(
    experiment: Setup,
    channels: tuple[Channel, ...],
    schedule: Schedule,
    probes: Sequence[str],
    *,
    mixed: bool = False,
) -> Filter:
    """A state-vector filter if there are no noise channels, and else a mixed-state one."""
    qubits = experiment.qubits
    pure = not mixed and all(channel.kind in (*ROTATIONS, "monitor") for channel in channels)
    if pure:
        tables, initial = amplitude_tables(channels, qubits), amplitudes(probes)
        z_rows: Integers = np.arange(qubits)
    else:
        # Outcomes multiply the state by Z, so the rows must be closed under that: all 4ⁿ strings.
        # A shot knows its outcomes, so a turn that they steer needs no average over them.
        plain = tuple(c._replace(source=None) if c.kind in TURNS else c for c in channels)
        system = complete_system(plain, qubits)
        tables, initial = system.tables, pauli_expectations(system.keys, probes).toarray()
        z_rows = system.rows([f"Z{qubit}" for qubit in range(qubits)])
    strengths = step_strengths(experiment)
    step, qubit = np.nonzero(strengths)
    monitor = np.array([channels.index(Channel("monitor", f"Z{q}")) for q in range(qubits)])
    evolving = np.flatnonzero(~np.isin(schedule.channel, monitor))
    at = np.searchsorted(evolving, schedule.reads[1:][step])
    no_measurement = np.full(len(evolving), -1)
    sources = np.array(
        [c.source if c.kind in TURNS and c.source is not None else -1 for c in channels]
    )
    steering = sources[schedule.channel[evolving]]
    steer = np.where(
        steering < 0, -1, experiment.step_at(schedule.time[evolving]) * qubits + steering
    )
    return Filter(
        channels,
        pure,
        tables,
        np.ascontiguousarray(initial.T),
        z_rows,
        strengths,
        np.insert(schedule.channel[evolving], at, monitor[qubit]),
        np.insert(evolving, at, -1),
        np.insert(no_measurement, at, step),
        np.insert(no_measurement, at, qubit),
        np.insert(steer, at, -1),
        experiment.bases,
    )


def prepare_pass(
    plan: Filter,
    amounts: Floats,
    readouts: Mapping[str, Floats],
    measured: Flags,
    *,
    slopes: tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array] | None = None,
    blur: float = 0.0,
    scored: Sequence[int] | None = None,
) -> Pass:
    """Fill in the schedule's amounts, and keep the measurements in `measured` (step, qubit).

    `slopes` are the derivatives by the parameters of the amounts, and of the readout's loss and
    offset at each (step, qubit). `blur` is the share of direct reads that are coin tosses. If
    only some qubits are `scored`, the others' outcomes still steer the state.
    """
    kept = (plan.step < 0) | measured[plan.step, plan.qubit]
    kept[np.flatnonzero(kept & (plan.step >= 0))[-1] + 1 :] = False
    channel, source, step, qubit, steer = (
        column[kept] for column in (plan.channel, plan.source, plan.step, plan.qubit, plan.steer)
    )
    reads = step >= 0
    step, qubit = step[reads], qubit[reads]
    strength = plan.strengths[step, qubit]
    direct = strength == 1
    loss = np.where(direct, readouts["direct_loss"][qubit], readouts["weak_loss"][qubit])
    offset = np.where(direct, readouts["direct_offset"][qubit], readouts["weak_offset"][qubit])
    kept_share = 1 - blur * direct
    # A state vector is needed again only before each step's first measurement.
    saves = np.diff(step, prepend=-1) != 0 if plan.pure else np.ones(len(step), dtype=bool)
    bit = step * plan.strengths.shape[1] + qubit
    readings = Readings(
        plan.pure,
        np.where(reads, np.cumsum(reads) - 1, -1),
        bit,
        kept_share * strength * (1 - loss),
        kept_share * offset,
        np.sqrt(1 - strength**2),
        np.where(saves, np.cumsum(saves) - 1, -1),
        plan.z_rows[qubit],
        np.where(steer < 0, -1, np.searchsorted(bit, steer)),
        np.isin(qubit, qubit if scored is None else scored).astype(np.int64),
    )
    # Amplitudes turn half as fast as expectation values. A steered turn's amount is its average.
    speed = np.full(len(amounts), 0.5 if plan.pure else 1.0)
    speed[source[steer >= 0]] /= plan.strengths.ravel()[steer[steer >= 0]]
    turns = np.where(reads, 0.0, np.append(speed * amounts, 0.0)[source])
    rows = sparse.csr_array((len(channel) + len(bit), 0))
    if slopes is not None:
        of_amounts, of_loss, of_offset = slopes
        of_contrast = sparse.diags_array(-kept_share * strength) @ of_loss[bit]
        stacked = sparse.vstack([sparse.diags_array(speed) @ of_amounts, of_contrast], format="csr")
        order = np.where(reads, len(amounts) + readings.number, source)
        rows = sparse.vstack(
            [stacked[order], sparse.diags_array(kept_share) @ of_offset[bit]], format="csr"
        )
    # The basis turns that count are those after the last step's gates, if that is read directly.
    turning = np.array([own.kind == "basis" for own in plan.channels])[channel] & direct.any()
    turning[np.flatnonzero(turning)[: -len(set(channel[turning])) or None]] = False
    programs, inverses = [], []
    for basis in plan.bases:
        axis, angle = BASIS_TURNS.get(basis, ("", 0.0))
        about = np.array([own.pauli[0] == axis for own in plan.channels])[channel]
        own_turns = np.where(turning & about, angle * (0.5 if plan.pure else 1.0), turns)
        programs.append(make_program(plan.channels, channel, own_turns, rows))
        inverses.append(exponentials(plan.channels, channel, -own_turns))
    return Pass(plan.tables, plan.initial, programs, readings, inverses, rows.shape[1])


def draw_shots(
    run: Pass, probe: int, count: int, width: int, random: np.random.Generator
) -> NDArray[np.uint8]:
    """Packed shots of `width` bits; those that the pass does not measure stay 0."""
    draws = random.random((-(-count // LANES), len(run.readings.bit), LANES), dtype=np.float32)
    _follow(run, probe, np.zeros((count, 0), np.uint8), draws, True, draws[:0], draws[:0])
    bits = np.zeros((count, width), dtype=np.uint8)
    bits[:, run.readings.bit] = _by_shot(draws < 0, count)
    return pack(bits)


def follow_shots(
    run: Pass, probe: int, packed: NDArray[Any], *, means: bool = False
) -> tuple[Floats, Floats, Floats]:
    """Each shot's log-likelihood; each outcome's mean given its past (shot, measurement) if asked
    for; and the scores (shot, parameter) if the pass has slopes. Analog outcomes are not packed,
    but in shape (shot, measurement)."""
    blocks = -(-len(packed) // LANES)
    expected = np.zeros((blocks * means, len(run.readings.bit), LANES), dtype=np.float32)
    scores = np.zeros((blocks * (run.parameters > 0), run.parameters, LANES), dtype=np.float32)
    given = np.zeros((blocks * run.readings.analog, len(run.readings.bit), LANES), np.float32)
    if run.readings.analog:
        given.transpose(0, 2, 1).flat[: packed.size] = packed.ravel()
        packed = np.zeros((len(packed), 0), np.uint8)
    logs = _follow(run, probe, packed, given, False, expected, scores)
    return logs, _by_shot(expected, len(packed)), _by_shot(scores, len(packed))


def _follow(run: Pass, probe: int, packed: NDArray[np.uint8], *rest: Any) -> Floats:
    basis = probe % len(run.programs)
    return lane_kernels.follow(
        run.tables, run.programs[basis], run.readings, run.inverses[basis], run.initial[probe],
        np.require(packed, requirements=["C", "W"]), *rest,
    )  # fmt: skip


def _by_shot(blocks: NDArray[np.generic], count: int) -> Floats:
    by_lane = blocks.transpose(1, 0, 2).reshape(blocks.shape[1], len(blocks) * LANES)
    return by_lane[:, :count].T  # type: ignore[return-value]
