"""What every estimator returns."""

from dataclasses import dataclass

from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment
from qhl.records.averaged import Records

# The chance that a run with no error flags any term at all.
SIGNIFICANCE = 0.01
# Below this p-value the model does not describe the data.
POOR_FIT = 1e-3


@dataclass(frozen=True)
class Difference:
    """How one learned term differs from what was programmed.

    Attributes:
        programmed, learned: Averages over the window.
        stderr: The standard error of `learned`, or NaN if unknown.
        p_value: The chance of so large a difference, in level or in shape, if there were none in
            any term. None if it could not be tested.
    """

    term: str
    programmed: float
    learned: float
    stderr: float
    p_value: float | None

    @property
    def difference(self) -> float:
        return self.learned - self.programmed

    @property
    def significant(self) -> bool:
        return self.p_value is not None and self.p_value < SIGNIFICANCE


@dataclass(frozen=True)
class NoiseEstimate:
    """One learned noise parameter: a rate per unit of time, or a readout's gain or offset."""

    name: str
    qubit: int
    value: float
    stderr: float


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A reconstructed Hamiltonian. `qhl.Result` describes the attributes."""

    method: str
    experiment: Experiment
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

    @property
    def significant_terms(self) -> tuple[str, ...]:
        """The terms that differ from what was programmed."""
        return tuple(difference.term for difference in self.differences if difference.significant)

    @property
    def fits(self) -> bool | None:
        """Whether the model passed the goodness of fit; None if it could not be tested."""
        return None if self.p_value is None else bool(self.p_value >= POOR_FIT)

    @property
    def rejected(self) -> bool:
        return self.fits is False
