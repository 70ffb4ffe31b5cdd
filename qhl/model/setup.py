"""How the data was taken and what is to be learned: all that an estimator may know."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qhl.errors import InputError
from qhl.model.arrays import Floats, Integers
from qhl.model.coefficients import parameter_names, swept_names
from qhl.model.expression import Expression
from qhl.model.graphs import qubit_graph
from qhl.model.hamiltonian import Hamiltonian, coefficient_table, with_settings
from qhl.model.options import LocalOptions
from qhl.model.parameters import Parameter
from qhl.model.rotations import Rotation
from qhl.model.units import unit_values

# An angle that no error bar would hide, and that the crest of a resolved wave stays below.
_MISSED_AREA = 0.03
_POINTS_PER_STEP, _SCANNED_STEPS = 64, 1000


@dataclass(frozen=True)
class Setup:
    """The part of an `Experiment`, which describes and checks the attributes, that holds no
    planted truth."""

    qubits: int
    hamiltonian: Hamiltonian
    parameters: Mapping[str, Parameter]
    learn: tuple[str, ...] | None
    constant: tuple[str, ...]
    learn_noise: bool | None
    learn_rates: tuple[str, ...]
    learn_time_offset: bool
    duration: float | None
    steps: int | None
    evolution: str
    gamma: float | tuple[float, ...] | None
    final: str
    mode: str
    seed: int
    method: str | None
    local: LocalOptions
    step: Any
    learn_errors: str | None
    learn_functions: bool
    bases: tuple[str, ...]
    unit: str | None
    settings: Mapping[str, float]
    efficiency: float | None

    @property
    def errors(self) -> str | None:
        """Which errors are learned after the step, if the circuit itself is the model."""
        implied = self.step is not None and not (self.hamiltonian or self.learn or self.constant)
        return self.learn_errors or ("usual" if implied else None)

    @cached_property
    def rotations(self) -> tuple[tuple[Rotation, ...], ...]:
        """Those of the user's own circuit at each step. Equal steps in a row are one object."""
        from qhl.gates.own_step import OwnStep
        from qhl.gates.rotations import step_rotations

        steps = step_rotations(OwnStep(self.step, self.qubits, self.step_count, self.dt))
        typed = {id(step): step for step in steps}
        made = {key: tuple(Rotation(*entry) for entry in step) for key, step in typed.items()}
        return tuple(made[id(step)] for step in steps)

    @cached_property
    def gate_terms(self) -> tuple[str, ...]:
        """Those of the rotations, if the circuit is the model."""
        steps = dict.fromkeys(self.rotations) if self.errors else ()
        return tuple(dict.fromkeys(rotation.term for step in steps for rotation in step))

    @cached_property
    def error_terms(self) -> tuple[str, ...]:
        """The errors that are learned without being listed."""
        if self.errors not in ("usual", "all"):
            return ()
        pairs = sorted(map(sorted, qubit_graph(self.qubits, self.gate_terms).edges))
        axes = list(product("XYZ", repeat=2)) if self.errors == "all" else [("Z", "Z")]
        singles = (f"{axis}{qubit}" for qubit in range(self.qubits) for axis in "XYZ")
        return (*singles, *(f"{a}{first} {b}{second}" for first, second in pairs for a, b in axes))

    @cached_property
    def constant_terms(self) -> tuple[str, ...]:
        implied = (term for term in self.error_terms if term not in self.varying_terms)
        return tuple(dict.fromkeys([*implied, *self.constant]))

    @cached_property
    def terms(self) -> tuple[str, ...]:
        """Every term in the order of first mention, which is the order of a Trotter step."""
        return tuple(dict.fromkeys([*self.hamiltonian, *self.unknown_terms]))

    @cached_property
    def varying_terms(self) -> tuple[str, ...]:
        """The terms that are learned as functions of time: `learn`, or its default."""
        if self.learn_functions:
            # Z records cannot tell Z from a turning phase of X and Y, if both of these are free.
            # So on each qubit, the one that the step drives less stays constant.
            drive = defaultdict[str, float](float)
            for term, angle, *_ in self.rotations[len(self.rotations) // 2]:
                drive[term] += abs(angle)
            steady = {min(f"Y{q}", f"X{q}", key=drive.__getitem__) for q in range(self.qubits)}
            implied = (t for t in self.error_terms if t not in (*steady, *self.constant))
            return tuple(dict.fromkeys([*implied, *(self.learn or ())]))
        if self.learn is None and not self.constant and not self.parameters:
            return tuple(self.hamiltonian)
        return self.learn or ()

    @cached_property
    def parametric_terms(self) -> tuple[str, ...]:
        return tuple(term for term, value in self.hamiltonian.items() if parameter_names(value))

    @cached_property
    def swept(self) -> tuple[str, ...]:
        """The names that differ from row to row of the data, `end` among them."""
        return tuple(dict.fromkeys(n for v in self.hamiltonian.values() for n in swept_names(v)))

    def at_settings(self, settings: Mapping[str, Any]) -> "Setup":
        numbers = {**self.settings, **settings}
        hamiltonian = with_settings(self.hamiltonian, unit_values(self.unit) | numbers)
        return replace(self, hamiltonian=hamiltonian, settings=numbers)

    @cached_property
    def unknown_terms(self) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(self.varying_terms + self.constant_terms + self.parametric_terms)
        )

    @property
    def learns_noise(self) -> bool:
        return bool(self.learn_noise or self.learn_rates)

    @property
    def has_steps(self) -> bool:
        """False where `continuous` leaves the times to the data."""
        return self.duration is not None and self.steps is not None

    @property
    def step_count(self) -> int:
        if self.steps is None:
            raise _missing("steps")
        return self.steps

    @property
    def dt(self) -> float:
        if self.duration is None:
            raise _missing("duration")
        return self.duration / self.step_count

    @property
    def record_times(self) -> Floats:
        return self.dt * np.arange(1, self.step_count + 1)

    @property
    def midpoints(self) -> Floats:
        return self.dt * (np.arange(self.step_count) + 0.5)

    def step_at(self, times: Floats) -> Integers:
        """The steps, from 0, that hold these times."""
        return np.minimum(times / self.dt, self.step_count - 1).astype(int)

    @property
    def monitoring(self) -> Floats:
        """Γ of each qubit as it acts: zero in projective mode."""
        return np.zeros(self.qubits) + (self.gamma or 0.0 if self.mode == "weak" else 0.0)

    @property
    def acting(self) -> tuple[Hamiltonian, ...]:
        """The parts whose sum is applied."""
        return (self.hamiltonian,)

    def applied(self, terms: Sequence[str], times: ArrayLike) -> Floats:
        at = np.atleast_1d(np.asarray(times, dtype=float))
        return np.sum([coefficient_table(part, terms, at) for part in self.acting], axis=0)

    def expression(self, term: str) -> Expression:
        """The formula of a parametric term."""
        formula = self.hamiltonian[term]
        assert isinstance(formula, Expression)
        return formula

    def setup(self) -> "Setup":
        """With every default spelled out."""
        known = {field.name: getattr(self, field.name) for field in fields(Setup)}
        if self.errors:
            known |= {"learn": self.varying_terms, "constant": self.constant_terms}
            known |= {"learn_errors": "listed", "learn_functions": False}
        return replace(Setup(**known), learn_noise=self.learns_noise)


def with_known_terms(setup: Setup, added: Hamiltonian, order: Iterable[str] = ()) -> Setup:
    """With more terms that are not learned. Those not in `order` come at the end of each step."""
    hamiltonian = {**dict.fromkeys([*order, *setup.terms], 0.0), **setup.hamiltonian, **added}
    return replace(setup, hamiltonian=hamiltonian, learn=setup.varying_terms)


def missed_areas(setup: Setup) -> dict[str, tuple[float, float]]:
    """For each term with a feature that falls between the midpoints, its time and area. That is
    what lies outside the range of the two midpoints around it, which a mere edge does not."""
    formulas = [term for term, value in setup.hamiltonian.items() if callable(value)]
    if setup.evolution == "continuous" or not formulas or setup.step_count > _SCANNED_STEPS:
        return {}
    shares = (np.arange(_POINTS_PER_STEP) + 0.5) / _POINTS_PER_STEP
    starts, missed = setup.dt * (np.arange(setup.step_count + 1) - 0.5), {}
    times = (starts[:, None] + setup.dt * shares).clip(setup.dt * shares[0], setup.record_times[-1])
    for term in formulas:
        try:
            between = coefficient_table(setup.hamiltonian, [term], times.ravel()).reshape(
                times.shape
            )
        except InputError:  # it need only exist where the steps use it
            continue
        ends = coefficient_table(setup.hamiltonian, [term], setup.midpoints)[0]
        ends = np.concatenate([between[0, :1], ends, between[-1, -1:]])
        low, high = np.sort([ends[:-1], ends[1:]], axis=0)[:, :, None]
        areas = setup.dt * np.mean(between - between.clip(low, high), axis=1)
        if abs(areas[worst := np.abs(areas).argmax()]) > _MISSED_AREA:
            missed[term] = float(times[worst].mean()), float(areas[worst])
    return missed


def _missing(key: str) -> InputError:
    return InputError(f"time.{key}: is missing; only a fit of continuous data can do without it")
