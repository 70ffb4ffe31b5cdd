"""How the data was taken and what is to be learned: all that an estimator may know."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from qhl.errors import InputError
from qhl.model.arrays import Floats, Integers
from qhl.model.coefficients import parameter_names
from qhl.model.expression import Expression
from qhl.model.hamiltonian import Hamiltonian, coefficient_table
from qhl.model.options import LocalOptions
from qhl.model.parameters import Parameter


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

    @cached_property
    def terms(self) -> tuple[str, ...]:
        """Every term in the order of first mention, which is the order of a Trotter step."""
        return tuple(dict.fromkeys([*self.hamiltonian, *self.unknown_terms]))

    @cached_property
    def varying_terms(self) -> tuple[str, ...]:
        """The terms that are learned as functions of time: `learn`, or its default."""
        if self.learn is None and not self.constant and not self.parameters:
            return tuple(self.hamiltonian)
        return self.learn or ()

    @cached_property
    def parametric_terms(self) -> tuple[str, ...]:
        return tuple(term for term, value in self.hamiltonian.items() if parameter_names(value))

    @cached_property
    def unknown_terms(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.varying_terms + self.constant + self.parametric_terms))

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
        known = {field.name: getattr(self, field.name) for field in fields(Setup)}
        return replace(Setup(**known), learn_noise=self.learns_noise)


def with_known_terms(setup: Setup, added: Hamiltonian, order: Iterable[str] = ()) -> Setup:
    """With more terms that are not learned. Those not in `order` come at the end of each step."""
    hamiltonian = {**dict.fromkeys([*order, *setup.terms], 0.0), **setup.hamiltonian, **added}
    return replace(setup, hamiltonian=hamiltonian, learn=setup.varying_terms)


def _missing(key: str) -> InputError:
    return InputError(f"time.{key}: is missing; only a fit of continuous data can do without it")
