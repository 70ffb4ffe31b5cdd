"""The small groups of settings inside an experiment."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

from qhl.errors import (
    InputError,
    check_choice,
    check_flag,
    check_integer,
    check_list,
    check_number,
    located,
    shown,
    suggestion,
)
from qhl.model.hamiltonian import FrozenHamiltonian, as_hamiltonian

PROBE_KINDS = ("random", "coloring", "hybrid", "optimized")
MAX_PROBES = 100_000


@dataclass(frozen=True)
class ProbeDesign:
    """How to choose the probes: the `[probes]` section, when it lists no states.

    Attributes:
        kind: "random", "coloring" (the paper's smallest set), "hybrid" (coloring, filled up with
            random probes), or "optimized" (for the least forecast error).
        count: The number of probes. By default it follows from the terms to learn.
        seed: Seeds the choice. By default it is the experiment's seed.

    Example:
        >>> design = qhl.ProbeDesign("optimized", count=12)
    """

    kind: str = "random"
    count: int | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        checked: dict[str, object] = {"kind": check_choice(self.kind, PROBE_KINDS, "probes.kind")}
        if self.count is not None:
            checked["count"] = check_integer(self.count, "probes.count", maximum=MAX_PROBES)
        if self.seed is not None:
            checked["seed"] = check_integer(self.seed, "probes.seed", minimum=0)
        vars(self).update(checked)


@dataclass(frozen=True)
class LocalOptions:
    """Options of the paper's estimator: the `[local]` section. The defaults are the paper's.

    Attributes:
        window: Points in the Savitzky-Golay filter. By default a tenth of the record but at least
            21, or a quarter of a record shorter than 50.
        order: The degree of the filter's polynomial.
        cutoff: Singular values of a local matrix below this absolute size are dropped.
        update: How states advance: "euler", or "rk4" for fourth order.
        merge: How a term seen by several qubits is settled: "mean", or "weighted" least squares.
        bootstrap: Replicas for the error bars; 0 for none. By default 50 if that takes seconds.

    Example:
        >>> options = qhl.LocalOptions(window=7, order=6, update="rk4")
    """

    window: int | None = None
    order: int = 3
    cutoff: float = 5e-3
    update: str = "euler"
    merge: str = "mean"
    bootstrap: int | None = None

    def __post_init__(self) -> None:
        vars(self).update(
            order=check_integer(self.order, "local.order", maximum=11),
            cutoff=check_number(self.cutoff, "local.cutoff", minimum=0),
            update=check_choice(self.update, ("euler", "rk4"), "local.update"),
            merge=check_choice(self.merge, ("mean", "weighted"), "local.merge"),
        )
        if self.bootstrap is not None:
            replicas = check_integer(self.bootstrap, "local.bootstrap", minimum=0, maximum=100_000)
            if 0 < replicas < 5:
                raise InputError(f"local.bootstrap: must be 0 or at least 5, but is {replicas}")
            vars(self).update(bootstrap=replicas)
        if self.window is not None:
            window = check_integer(self.window, "local.window", minimum=self.order + 1)
            if window % 2 == 0:
                raise InputError(f"local.window: must be odd, but is {window}")
            vars(self).update(window=window)


@dataclass(frozen=True)
class ChipEffects:
    """What a fake device adds to its published noise. The defaults are typical, and 0 is off.

    Attributes:
        detuning_khz: Each qubit's is about this large, with either sign.
        zz_khz, ancilla_zz_khz: The static ZZ between system qubits, and with an ancilla. Where
            the device publishes a coupler's own, that is scaled in proportion.
        t2_star_us: The decay time that a detuning's scatter from shot to shot alone would give.
        pair_depolarizing: Of each two-qubit gate, on top of its published error.
        preparation, failed_reset: The chances that a qubit starts in |1⟩, and is reset to it.
        leakage: The chance that a read leaves an ancilla stuck at 1, out of reach of gates.
        overrotation: Of the echo's pulses, as a share.
        during_gates: Whether detuning and ZZ also act outside the readout.
        seed: Draws each qubit's own sizes.
    """

    detuning_khz: float = 15.0
    zz_khz: float = 4.0
    ancilla_zz_khz: float = 4.0
    t2_star_us: float = 56.0
    pair_depolarizing: float = 0.004
    preparation: float = 0.015
    failed_reset: float = 0.002
    leakage: float = 0.001
    overrotation: float = 0.005
    during_gates: bool = False
    seed: int = 0


_SIZES = [field.name for field in fields(ChipEffects) if field.type is float]
NO_EFFECTS = ChipEffects(**dict.fromkeys(_SIZES, 0.0))  # type: ignore[arg-type]


@dataclass(frozen=True)
class DeviceOptions:
    """How to run on a fake or real IBM device: the `[device]` section.

    Attributes:
        system, ancillas: Physical qubits: one for each qubit, and one for each monitored qubit.
            By default qhl chooses from the device's calibration.
        reset: False selects the reset-free weak measurement. By default reset is used if offered.
        fractional: Use native rzz gates where the device offers them.
        calibration: Add six circuits to each job that measure readout and decay.
        reset_error: On a fake device, the chance that a reset leaves a 1, in place of
            the effect failed_reset.
        execution: "batch" or "job".
        shots_per_job: Per probe. By default a job takes about 30 QPU seconds.
        account, instance: The name of a saved account, and the instance to charge.
        echo: Refocus the system while its ancillas are read. By default it is, in a new run.
        effects: On a fake device, False for its published noise alone. Or a mapping that sets
            some of detuning_khz, zz_khz, ancilla_zz_khz, t2_star_us, pair_depolarizing,
            preparation, failed_reset, leakage, overrotation, during_gates and seed. The others
            have typical sizes, or are off if it also has typical = False.
        tile: Run the experiment all over the chip, on as many patches at a time as fit.
        apart: Keep a free qubit between those patches, at the price of more rounds.
        planted: On a tiled fake device, terms on physical qubits with their sizes, such as
            {"Z104 Z105": 0.015}. Each is added on the patches whose system holds its qubits.

    Example:
        >>> options = qhl.DeviceOptions(system=[104, 105], effects={"leakage": 0.002})
    """

    system: tuple[int, ...] | None = None
    ancillas: tuple[int, ...] | None = None
    reset: bool | None = None
    fractional: bool = True
    calibration: bool = True
    reset_error: float = 0.0
    execution: str = "batch"
    shots_per_job: int | None = None
    account: str | None = None
    instance: str | None = None
    echo: bool | None = None
    effects: Any = None
    tile: bool | None = None
    apart: bool | None = None
    planted: Any = None

    def __post_init__(self) -> None:
        checks: dict[str, Callable[[Any, str], Any]] = {
            "system": _qubit_list,
            "ancillas": _qubit_list,
            "reset": check_flag,
            "fractional": check_flag,
            "calibration": check_flag,
            "reset_error": partial(check_number, minimum=0),
            "execution": lambda value, place: check_choice(value, ("batch", "job"), place),
            "shots_per_job": check_integer,
            "account": _name,
            "instance": _name,
            "echo": check_flag,
            "effects": _effects,
            "tile": check_flag,
            "apart": check_flag,
            "planted": _physical_terms,
        }
        for name, check in checks.items():
            if getattr(self, name) is not None:
                vars(self)[name] = check(getattr(self, name), f"device.{name}")
        for name in ("tile", "apart", "planted"):  # so that off is stored in one way
            vars(self)[name] = getattr(self, name) or None
            if getattr(self, name) and not self.tile:
                raise InputError(f"device.{name}: needs device.tile = true")
        if self.tile and self.system is not None:
            raise InputError("device.system: cannot be given with device.tile, which uses them all")
        if self.reset_error > 0.5:
            raise InputError(f"device.reset_error: must be at most 0.5, but is {self.reset_error}")
        if self.ancillas is not None and self.system is None:
            raise InputError("device.ancillas: needs device.system as well")
        used = [*(self.system or ()), *(self.ancillas or ())]
        if len(set(used)) < len(used):
            raise InputError("device: system and ancillas name a qubit twice")


def _effects(value: Any, place: str) -> ChipEffects:
    if isinstance(value, ChipEffects):
        return value
    if not isinstance(value, Mapping):
        return ChipEffects() if check_flag(value, place) else NO_EFFECTS
    given = {str(key).strip().lower(): entry for key, entry in value.items()}
    typical = check_flag(given.pop("typical", True), f"{place}.typical")
    chosen = dict(vars(ChipEffects() if typical else NO_EFFECTS))
    for name, entry in given.items():
        at = f"{place}.{name}"
        if name not in chosen:
            raise InputError(f"unknown key {shown(at)}; {suggestion(name, [*chosen, 'typical'])}")
        if name == "during_gates":
            chosen[name] = check_flag(entry, at)
        elif name == "seed":
            chosen[name] = check_integer(entry, at, minimum=0)
        else:
            chosen[name] = 0.0 if entry is False else check_number(entry, at, minimum=0)
            if chosen[name] > 0.5 and not name.endswith(("_khz", "_us")):
                raise InputError(f"{at}: must be at most 0.5, but is {entry}")
    return ChipEffects(**chosen)


def _physical_terms(value: Any, place: str) -> FrozenHamiltonian:
    with located(place):
        terms = as_hamiltonian(value)
        return FrozenHamiltonian({t: check_number(size, repr(t)) for t, size in terms.items()})


def _qubit_list(value: Any, place: str) -> tuple[int, ...]:
    with located(place):
        qubits = check_list(value, "qubits")
    return tuple(check_integer(qubit, place, minimum=0) for qubit in qubits)


def _name(value: Any, place: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{place}: must be text, not {shown(value)}")
    return value
