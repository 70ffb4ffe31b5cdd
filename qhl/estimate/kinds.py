"""The kinds of unknown. A new kind is a class here.

Each kind knows its size, its prior, what it changes, and the derivative of that. It holds
differences from what was expected, so a blind start is zero.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qhl.dynamics.channels import Channel
from qhl.estimate import settings
from qhl.estimate.prior.kernels import shapes_on
from qhl.estimate.prior.splines import Splines
from qhl.model.arrays import Flags, Floats, Integers
from qhl.model.parameters import parameter_reaches, parameter_slopes
from qhl.model.setup import Setup

TRIAL_SHAPES = 3
_SMOOTH = 0.01  # a change below this share of its scale needs no substeps of its own
TIME_OFFSET = Channel("time_offset", "")


# For each time, the entries of a block that matter, and a number for each.
Slopes = tuple[Integers, Floats]


@dataclass(frozen=True, eq=False)
class Constant:
    """A number added to a term, a noise channel or the time offset, with a prior of this `width`.
    It stays below `most`."""

    target: Channel
    width: float
    most: float = np.inf

    @property
    def size(self) -> int:
        return 1

    @property
    def targets(self) -> tuple[Channel, ...]:
        return (self.target,)

    def bounds(self) -> Floats:
        return np.full((self.size, 2), (-np.inf, self.most))

    def scales(self, duration: float) -> Floats:
        """For each entry, a step that matters."""
        natural = 1 / duration if self.target.kind == "term" else self.width
        return np.full(self.size, natural * np.sqrt(self.size))

    def shape(self, values: Floats) -> tuple[float, ...]:
        """Alike for all values that the same substeps resolve."""
        return ()

    def prior(self, guess: float | None = None) -> Floats:
        """F, so that the block is F·u with u standard normal. The search has a `guess` of how
        large the terms are, and without one the prior holds nothing back."""
        return np.eye(self.size) * (guess if guess and self.target.kind == "term" else self.width)

    def basis(self, times: Floats) -> Slopes:
        return np.zeros((len(times), 1), dtype=int), np.ones((len(times), 1))

    def change(self, values: Floats, target: Channel, times: Floats) -> Floats:
        columns, basis = self.basis(times)
        return np.vecdot(values[columns], basis)

    def slopes(self, values: Floats, target: Channel, times: Floats, weights: Floats) -> Slopes:
        """The derivatives of weights·change."""
        columns, basis = self.basis(times)
        return columns, basis * weights[:, None]


@dataclass(frozen=True, eq=False, kw_only=True)
class Function(Constant):
    """The same as any function of time."""

    splines: Splines

    @property
    def size(self) -> int:
        return len(self.splines.nodes)

    def prior(self, guess: float | None = None) -> Floats:
        return super().prior(guess) @ shapes_on(self.splines).flexible if guess else super().prior()

    def shape(self, values: Floats) -> tuple[float, ...]:
        return (octave(np.abs(np.diff(values)).max(initial=0) / self.width + _SMOOTH),)

    def basis(self, times: Floats) -> Slopes:
        return self.splines.basis(times)


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial(Constant):
    """Polynomials in a term that the model lacks. They stay zero, and serve the score test."""

    duration: float

    @property
    def size(self) -> int:
        return TRIAL_SHAPES

    def basis(self, times: Floats) -> Slopes:
        shapes = np.polynomial.legendre.legvander(2 * times / self.duration - 1, self.size - 1)
        return np.tile(np.arange(self.size), (len(times), 1)), shapes


@dataclass(frozen=True, eq=False, kw_only=True)
class Imprinted(Constant):
    """A constant that acts as several terms, each with its share at every step."""

    shares: Mapping[str, Floats]
    setup: Setup

    @property
    def targets(self) -> tuple[Channel, ...]:
        return (self.target, *(Channel("stray", term) for term in self.shares))

    def change(self, values: Floats, target: Channel, times: Floats) -> Floats:
        return self.slopes(values, target, times, np.ones(len(times)))[1] @ values

    def slopes(self, values: Floats, target: Channel, times: Floats, weights: Floats) -> Slopes:
        if target != self.target:
            weights = weights * self.shares[target.pauli][self.setup.step_at(times)]
        return super().slopes(values, target, times, weights)


@dataclass(frozen=True, eq=False)
class Named:
    """All named parameters as one block, since an expression need not be linear in them."""

    setup: Setup
    duration: float

    @property
    def size(self) -> int:
        return len(self.setup.parameters)

    @cached_property
    def targets(self) -> tuple[Channel, ...]:
        terms = [Channel("term", term) for term in self.setup.parametric_terms]
        return (*terms, *(Channel("parameter", name) for name in self.setup.parameters))

    @cached_property
    def reaches(self) -> Floats:
        return parameter_reaches(self.setup.hamiltonian, self.setup.parameters, self.duration)

    @cached_property
    def shaping(self) -> Flags:
        """The parameters that change a coefficient's course in time, and not only its size."""
        formulas = map(self.setup.expression, self.setup.parametric_terms)
        return np.isin(list(self.setup.parameters), [n for f in formulas for n in f.shaping])

    def shape(self, values: Floats) -> tuple[float, ...]:
        formulas = map(self.setup.expression, self.setup.parametric_terms)
        moving = {name for formula in formulas if not formula.is_steady for name in formula.names}
        return tuple(
            value if shapes else octave(abs(value) / reach + _SMOOTH) // 2
            for (name, value), shapes, reach in zip(
                self.numbers(values).items(), self.shaping, self.reaches, strict=True
            )
            if name in moving
        )

    def of(self, setup: Setup) -> "Named":
        """For the same parameters under other settings."""
        other = replace(self, setup=setup)
        vars(other)["reaches"] = self.reaches
        return other

    def bounds(self) -> Floats:
        return np.array(
            [(p.min - p.start, p.max - p.start) for p in self.setup.parameters.values()]
        )

    def scales(self, duration: float) -> Floats:
        return self.reaches

    def prior(self, guess: float | None = None) -> Floats:
        return np.diag(self.reaches * (1 if guess else settings.FLAT))

    def remoteness(self, values: Floats) -> float:
        """A Cauchy prior's deviance. The prior is flat within an optimum, but not between them."""
        return 2 * float(np.log1p((values / self.reaches) ** 2).sum())

    def numbers(self, values: Floats) -> dict[str, float]:
        pairs = zip(self.setup.parameters.items(), values.tolist(), strict=True)
        return {name: min(max(p.start + value, p.min), p.max) for (name, p), value in pairs}

    def change(self, values: Floats, target: Channel, times: Floats) -> Floats:
        if target.kind == "parameter":
            return np.full(len(times), values[list(self.setup.parameters).index(target.pauli)])
        programmed = self.setup.expression(target.pauli)
        return programmed.bound(self.numbers(values))(times) - programmed(times)

    def slopes(self, values: Floats, target: Channel, times: Floats, weights: Floats) -> Slopes:
        names = list(self.setup.parameters)
        if target.kind == "parameter":
            return np.full((len(times), 1), names.index(target.pauli)), weights[:, None]
        formula = self.setup.expression(target.pauli).bound(self.numbers(values))
        columns = [names.index(name) for name in formula.names]
        found = parameter_slopes(formula, self.reaches[columns], times, weights, self.duration)
        return np.tile(columns, (len(times), 1)), found


Unknown = Constant | Named


def octave(size: float) -> int:
    return math.frexp(size)[1]
