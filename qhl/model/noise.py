"""The noise that the estimators can carry in their model. A new channel is a line in `CHANNELS`."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from qhl.model.arrays import Floats
from qhl.model.graphs import qubit_graph
from qhl.model.measurement import ancilla_owners
from qhl.model.setup import Setup
from qhl.model.terms import spell_term, support


class Channel(NamedTuple):
    """`kind` is "term", "gate", "basis", "monitor", "tap", or a key of CHANNELS. `pauli` is the
    term, or Z of each qubit that it acts on. `source` is the qubit whose ancilla causes it, if any.

    A gate is a known rotation of the user's step, and a basis one that comes before a direct read.
    A tap does nothing to the state. Its derivative is ½{Z, ρ}, which gives two-time correlations.
    """

    kind: str
    pauli: str
    source: int | None = None

    @property
    def qubit(self) -> int:
        return min(support(self.pauli))


# Once on the probe; with the gates of a pair; after all of a step's gates; after its read.
When = Literal["start", "coupling", "gates", "idle"]


@dataclass(frozen=True)
class Decay:
    """A rate, or at the start a chance. Its generator is d⟨X⟩/dt = −transverse·⟨X⟩, the same for Y,
    and d⟨Z⟩/dt = longitudinal·(rest − ⟨Z⟩).

    Probabilities need it to be at least 0. `width` is the prior's, for a rate in 1/duration.
    """

    when: When
    transverse: float
    longitudinal: float = 0.0
    rest: float = 0.0
    width: float = 1.0


@dataclass(frozen=True)
class Turn:
    """A coefficient of its Pauli string. If `steered`, it has the sign of its source's outcome."""

    when: When
    steered: bool = False
    width: float = 1.0


@dataclass(frozen=True)
class Readout:
    """An outcome x = ±1 is read with mean (1 − loss)·x + offset, by an ancilla or `direct`.

    Probabilities need an offset no larger than the loss that it lies `within`. `most` holds for
    any data, and `width` is the prior's.
    """

    direct: bool
    within: str | None = None
    most: float = math.inf
    width: float = 0.2


@dataclass(frozen=True)
class Amplifier:
    """A property of a voltage trace's sample, gain·z + offset + noise. It stays below `most`."""

    width: float
    most: float = math.inf


# A negative gain would mirror the state, and so pass for a Hamiltonian of the other sign.
_MOST_LOSS = 0.99

CHANNELS: dict[str, Decay | Turn | Readout | Amplifier] = {
    "relaxation": Decay("idle", transverse=0.5, longitudinal=1, rest=1),
    # Relaxation under an echo, which holds the qubit upside down for half the time.
    "flipping": Decay("idle", transverse=0.5, longitudinal=1),
    "dephasing": Decay("idle", transverse=1),
    "depolarizing": Decay("gates", transverse=1, longitudinal=1),
    "pair_depolarizing": Decay("coupling", transverse=1, longitudinal=1, width=0.5),
    "preparation": Decay("start", transverse=2, longitudinal=2, width=0.03),
    # At a window's edge: dephasing along a term's factor, for its coupling to the source outside.
    "cut": Decay("gates", transverse=1, width=3.0),
    "outcome_phase": Turn("idle", steered=True),
    "readout_detuning": Turn("idle"),
    "readout_zz": Turn("idle"),
    "stray": Turn("gates"),  # what `Noise.imprints` add up to
    "weak_loss": Readout(direct=False, most=_MOST_LOSS),
    "weak_offset": Readout(direct=False, within="weak_loss"),
    "direct_loss": Readout(direct=True, most=_MOST_LOSS),
    "direct_offset": Readout(direct=True, within="direct_loss"),
    # The noise fixes gain²/η closely. In logarithms that valley is straight.
    "log_gain": Amplifier(width=1.0),
    "log_efficiency": Amplifier(width=1.5, most=0.0),
    "trace_offset": Amplifier(width=1.0),
}
DECAYS = {name: kind for name, kind in CHANNELS.items() if isinstance(kind, Decay)}
TURNS = {name: kind for name, kind in CHANNELS.items() if isinstance(kind, Turn)}
READOUTS = {name: kind for name, kind in CHANNELS.items() if isinstance(kind, Readout)}
AMPLIFIER = {name: kind for name, kind in CHANNELS.items() if isinstance(kind, Amplifier)}
ROTATIONS = ("term", "gate", "basis")
# The decays of any data, which may also be learned as functions of time.
RATES = ("relaxation", "dephasing", "depolarizing")
# The chance that the source's reset fails. That flips its record and dephases the source, which
# other channels hold. This one holds the rest: the sign of the term that the ancilla bridges.
FAILED_BRIDGE = "failed_bridge"
# A detuning during a step's gates, of a qubit or of its ancilla. It acts through its imprint.
STEP_DETUNING = "step_detuning"
# What no model holds: the chances, per read, that an ancilla's reset fails and that it leaks; and
# the variance of a qubit's Z coefficient from shot to shot.
FAILED_RESET, LEAKAGE, DETUNING_VARIANCE = "failed_reset", "leakage", "detuning_variance"


class Clock(NamedTuple):
    """The seconds that a device spends in each unit of the experiment's time."""

    gates: float
    readout: float

    def hertz(self, kind: str) -> float:
        """Of a coefficient of 1. A detuning f is 2πf·Z/2, and a ZZ of ζ is 2πζ·ZZ/4."""
        seconds = self.gates if kind == STEP_DETUNING else self.readout
        return (
            (1 if kind.endswith("detuning") else 2) / (math.pi * seconds) if seconds else math.inf
        )


@dataclass(frozen=True, eq=False)
class Noise:
    """What is known of the noise before a fit. Rates are per unit of the experiment's time.

    Attributes:
        levels: Every channel of the model, with its expected size.
        widths: How far a fit may move each from there. One that is not listed stays.
        imprints: For a step detuning, the terms that its gates turn it into, with each one's share
            at every step.
        measured: Values and errors from calibration, of effects that no fit can tell.
    """

    levels: Mapping[Channel, float]
    widths: Mapping[Channel, float] = field(default_factory=dict)
    imprints: Mapping[Channel, Mapping[str, Floats]] = field(default_factory=dict)
    measured: Mapping[Channel, tuple[float, float]] = field(default_factory=dict)
    clock: Clock | None = None

    @property
    def acting(self) -> list[Channel]:
        """The channels that change the state."""
        stray = dict.fromkeys(term for imprint in self.imprints.values() for term in imprint)
        own = (c for c in self.levels if c.kind not in (*READOUTS, *AMPLIFIER, STEP_DETUNING))
        return [*own, *(Channel("stray", term) for term in stray)]

    def readouts(self, qubits: int) -> dict[str, Floats]:
        return {
            name: np.array([self.levels.get(on(name, qubit), 0.0) for qubit in range(qubits)])
            for name in READOUTS
        }

    def without(self, dropped: Iterable[Channel]) -> "Noise":
        gone = set(dropped)
        levels = {channel: level for channel, level in self.levels.items() if channel not in gone}
        return replace(self, levels=levels)


def on(kind: str, *qubits: int, source: int | None = None) -> Channel:
    return Channel(kind, spell_term((qubit, "Z") for qubit in qubits), source)


def qubit_levels(**rows: Iterable[float]) -> dict[Channel, float]:
    """From a value per qubit for each kind."""
    return {on(name, q): float(value) for name, row in rows.items() for q, value in enumerate(row)}


def vague_noise(setup: Setup, duration: float) -> Noise:
    """For data that comes with no calibration."""
    qubits = range(setup.qubits)
    channels = [on(name, qubit) for name in (*RATES, *READOUTS) for qubit in qubits]
    if setup.evolution != "continuous":
        pairs = qubit_graph(setup.qubits, setup.gate_terms or setup.terms).edges
        channels += [on("preparation", qubit) for qubit in qubits]
        channels += [on("pair_depolarizing", *pair) for pair in pairs]
        channels += [on("outcome_phase", qubit, source=qubit) for qubit in ancilla_owners(setup)]
        # The readout may have been echoed. A rate that is asked for must not have to share with it.
        if ancilla_owners(setup) and not setup.learn_rates:
            channels += [on("flipping", qubit) for qubit in qubits]
    widths = {channel: vague_width(channel.kind, duration) for channel in channels}
    return Noise(dict.fromkeys(channels, 0.0), widths)


def amplifier_noise(setup: Setup, duration: float) -> Noise:
    """The same for voltage traces, which have an amplifier in place of an ancilla."""
    plain = vague_noise(replace(setup, evolution="continuous"), duration)
    levels = {channel: 0.0 for channel in plain.levels if not channel.kind.startswith("weak")}
    for qubit in np.flatnonzero(setup.monitoring).tolist():
        levels |= {on(name, qubit): 0.0 for name in AMPLIFIER}
        levels[on("log_efficiency", qubit)] = math.log(setup.efficiency or 1.0)
    widths = {channel: vague_width(channel.kind, duration) for channel in levels}
    for qubit, gamma in enumerate(setup.monitoring.tolist()):  # it also takes up an error in Γ
        widths[on("dephasing", qubit)] += gamma
    return Noise(levels, widths)


def vague_width(name: str, duration: float) -> float:
    kind = CHANNELS[name]
    return kind.width / (duration if getattr(kind, "when", "start") != "start" else 1)
