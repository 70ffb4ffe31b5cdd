"""The small groups of settings inside an experiment."""

from collections.abc import Callable
from dataclasses import dataclass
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
)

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
class DeviceOptions:
    """How to run on a fake or real IBM device: the `[device]` section.

    Attributes:
        system, ancillas: Physical qubits: one for each qubit, and one for each monitored qubit.
            By default qhl chooses from the device's calibration.
        reset: False selects the reset-free weak measurement. By default reset is used if offered.
        fractional: Use native rzz gates where the device offers them.
        calibration: Add six circuits to each job that measure readout and decay.
        reset_error: On a fake device, the chance that a reset leaves |1⟩.
        execution: "batch" or "job".
        shots_per_job: Per probe. By default a job takes about 30 QPU seconds.
        account, instance: The name of a saved account, and the instance to charge.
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
        }
        for name, check in checks.items():
            if getattr(self, name) is not None:
                vars(self)[name] = check(getattr(self, name), f"device.{name}")
        if self.reset_error > 0.5:
            raise InputError(f"device.reset_error: must be at most 0.5, but is {self.reset_error}")
        if self.ancillas is not None and self.system is None:
            raise InputError("device.ancillas: needs device.system as well")
        used = [*(self.system or ()), *(self.ancillas or ())]
        if len(set(used)) < len(used):
            raise InputError("device: system and ancillas name a qubit twice")


def _qubit_list(value: Any, place: str) -> tuple[int, ...]:
    with located(place):
        qubits = check_list(value, "qubits")
    return tuple(check_integer(qubit, place, minimum=0) for qubit in qubits)


def _name(value: Any, place: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{place}: must be text, not {shown(value)}")
    return value
