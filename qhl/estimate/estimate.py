"""What every estimator returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from qhl.estimate import settings
from qhl.estimate.inference.posterior import Draws, Posterior
from qhl.model.arrays import Floats
from qhl.model.chip_map import ChipMap
from qhl.model.setup import Setup
from qhl.model.units import SECONDS
from qhl.records.averaged import Records


@dataclass(frozen=True)
class Difference:
    """How one learned term differs from what was programmed.

    Attributes:
        programmed, learned: Averages over the window.
        stderr: The standard error of `learned`, or NaN if unknown.
        p_value: The chance of so large a difference, in level or in shape, if there were none in
            any term. None if it could not be tested.
        size_stderr: Where only the sign is open, the error of |learned|. `stderr` covers both.
    """

    term: str
    programmed: float
    learned: float
    stderr: float
    p_value: float | None
    size_stderr: float | None = None

    @property
    def difference(self) -> float:
        return self.learned - self.programmed

    @property
    def significant(self) -> bool:
        return self.p_value is not None and self.p_value < settings.SIGNIFICANCE


@dataclass(frozen=True)
class NoiseEstimate:
    """One figure of the noise. `partner` is the other qubit of a pair, or the one whose ancilla
    causes it. Without a `unit` it is a pure number, or in the experiment's unit of time."""

    name: str
    qubit: int
    value: float
    stderr: float
    partner: int | None = None
    unit: str = ""


@dataclass(frozen=True, eq=False)
class RateEstimate:
    """A decay rate at the result's times."""

    values: Floats
    stderr: Floats


@dataclass(frozen=True)
class ParameterEstimate:
    """A named parameter. `stderr` is NaN if the data cannot fix it, `correlations` are those with
    the others, and `size_stderr` is as for a term."""

    value: float
    stderr: float
    start: float
    correlations: Mapping[str, float]
    size_stderr: float | None = None


@dataclass(frozen=True)
class Infidelity:
    """One step's process infidelity, from its errors and, if that was learned, from its noise."""

    coherent: float
    coherent_stderr: float
    incoherent: float | None
    incoherent_stderr: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A reconstructed Hamiltonian. `qhl.Result` describes the attributes."""

    method: str
    experiment: Setup
    terms: tuple[str, ...]
    times: Floats
    values: Floats
    stderr: Floats
    programmed: Floats
    differences: tuple[Difference, ...]
    records: Records
    fitted: Floats
    p_value: float | None = None
    chi2_per_dof: float | None = None
    unidentifiable: tuple[str, ...] = ()
    suggested_terms: tuple[str, ...] = ()
    suggested_as_functions: tuple[str, ...] = ()
    time_offset: tuple[float, float] | None = None
    valid_until: float | None = None
    noise: tuple[NoiseEstimate, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    parameters: Mapping[str, ParameterEstimate] = field(default_factory=dict)
    rates: Mapping[str, RateEstimate] = field(default_factory=dict)
    converged: bool = True
    posterior: Posterior | Draws | None = None
    verdict: str = "untested"
    test: str = ""
    misfit: float | None = None
    causes: tuple[str, ...] = ()
    infidelity: Infidelity | None = None
    physical_qubits: tuple[int, ...] | None = None
    patches: tuple["Estimate", ...] = ()
    chip: ChipMap | None = None

    @property
    def significant_terms(self) -> tuple[str, ...]:
        """The terms that differ from what was programmed."""
        return tuple(difference.term for difference in self.differences if difference.significant)

    @property
    def angles(self) -> dict[str, tuple[float, float]]:
        """Each term's mean difference, and its error, as a gate's angle: rx(θ) has θ = 2·X·dt."""
        scale = 2 * self.experiment.dt
        return {d.term: (scale * d.difference, scale * d.stderr) for d in self.differences}

    @property
    def frequencies(self) -> dict[str, tuple[float, float]] | None:
        """Each term's mean and its error in Hz, as f in H = 2π·f·term/2: a Rabi frequency or a
        detuning. None if the unit of time is not known."""
        if self.experiment.unit is None:
            return None
        scale = 1 / (math.pi * SECONDS[self.experiment.unit])
        return {d.term: (scale * d.learned, scale * d.stderr) for d in self.differences}

    @property
    def fits(self) -> bool | None:
        """Whether the model passed the goodness of fit; None if it could not be tested."""
        return None if self.p_value is None else bool(self.p_value >= settings.POOR_FIT)

    @property
    def rejected(self) -> bool:
        return self.fits is False


def with_few_draws(part: Estimate, parts: int) -> Estimate:
    """With its posterior as draws, and so few that all parts together stay small."""
    count = max(int(settings.POOL_NUMBERS / max(parts * part.values.size, 1)), settings.PART_DRAWS)
    return replace(part, posterior=part.posterior and Draws(part.posterior.pool[:count].copy()))
