"""The Gaussian likelihood of averaged records.

Records of one probe come from the same shots, so their errors are correlated, strongly so when Γ
is large. The model itself predicts that correlation.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from qhl.errors import InputError
from qhl.estimate.descent import Goodness
from qhl.estimate.parameters import Parameters
from qhl.estimate.quadratic import Quadratic
from qhl.estimate.record_model import RecordModel
from qhl.machine import parallel_map, thread_count
from qhl.model.arrays import Floats, Integers
from qhl.records.averaging import outcome_stderr

MAX_CORRELATED_ROWS = 1500
# Data without noise still needs weights; this is about the accuracy of the model itself.
_LEAST_SCATTER = 1e-5


@dataclass(frozen=True, eq=False)
class RecordLikelihood:
    """`whiteners` holds, for groups of rows, the inverse Cholesky factor of their correlation.
    `weighted_at` is the prediction for which the weights were last worked out."""

    model: RecordModel
    stderr: Floats
    whiteners: tuple[tuple[Integers, Floats], ...] = ()
    weighted_at: Floats | None = None
    ignores_correlation: bool = False

    @property
    def parameters(self) -> Parameters:
        return self.model.parameters

    @property
    def limits(self) -> None:
        """Averages exist for any noise, and leaving it free keeps the estimates unbiased."""

    def whiten(self, rows: Floats) -> Floats:
        """Turn residuals, or their derivatives, into ones with independent unit errors."""
        scaled = (rows.T / self.stderr).T
        for group, whitener in self.whiteners:
            scaled[group] = whitener @ scaled[group]
        return scaled

    def cost(self, vector: Floats) -> float:
        try:
            residuals = self.whiten(self.model.observations.records.z - self.model.predict(vector))
        except InputError:  # a wild trial step, too fast to integrate
            return np.inf
        with np.errstate(over="ignore", invalid="ignore"):
            return float(residuals @ residuals)

    def quadratic(self, vector: Floats) -> Quadratic:
        predicted, jacobian = self.model.linearize(vector)
        residuals = self.whiten(self.model.observations.records.z - predicted)
        jacobian = self.whiten(jacobian)
        parts = np.array_split(jacobian, thread_count() if jacobian.size > 1e5 else 1)
        information = sum(parallel_map(lambda part: part.T @ part, parts))
        return Quadratic(vector, float(residuals @ residuals), residuals @ jacobian, information)

    def until(self, step: int) -> "RecordLikelihood":
        rows = self.model.observations.step <= step
        return RecordLikelihood(self.model.select(rows), self.stderr[rows])

    def screening(self) -> "RecordLikelihood":
        return self

    def reweighted(self, vector: Floats, fitted: float) -> "RecordLikelihood":
        observations = self.model.observations
        predicted = self.model.predict(vector)
        residuals = observations.records.z - predicted
        if observations.has_errors:
            stderr = self._expected_errors(predicted)
        else:
            stderr = _scatter(residuals, observations.repeats, observations.strength, fitted)
        if self.weighted_at is not None and np.abs(predicted - self.weighted_at).max() < 0.15:
            if np.sqrt(np.mean(np.log(stderr / self.stderr) ** 2)) < 0.05:
                return self
            if observations.has_errors or not self.whiteners:
                return replace(self, stderr=stderr)
        correlated = replace(self.weighted(vector), stderr=stderr)
        independent = replace(correlated, whiteners=())
        # A table does not say whether its rows share their shots, but its residuals do.
        advantage = correlated._log_density(residuals) - independent._log_density(residuals)
        return correlated if advantage > -5 else independent

    def weighted(self, vector: Floats) -> "RecordLikelihood":
        """With the errors and correlations that shared shots would have if `vector` were true."""
        predicted = self.model.predict(vector)
        plain = RecordLikelihood(self.model, self._expected_errors(predicted), (), predicted)
        try:
            return replace(plain, whiteners=self._whiteners(vector, predicted))
        except InputError:  # too large
            return replace(plain, ignores_correlation=True)

    def _expected_errors(self, predicted: Floats) -> Floats:
        """Errors worked out from the measured z would favour rows that fluctuated outwards."""
        observations = self.model.observations
        records, strength = observations.records, observations.strength
        expected = outcome_stderr(predicted * strength, records.shots) / strength
        return np.where(observations.counted, expected, records.stderr)

    def goodness(self, vector: Floats, fitted: float) -> Goodness:
        observations = self.model.observations
        dof = len(observations.step) - fitted
        if not observations.has_errors:
            return Goodness(None, dof, None)
        chi2 = self.cost(vector)
        return Goodness(chi2, dof, float(special.chdtrc(dof, chi2)) if dof >= 1 else None)

    def _log_density(self, residuals: Floats) -> float:
        """With the scale left free, so that wrong error bars cannot pass for correlation."""
        volume = sum(np.log(whitener.diagonal()).sum() for _, whitener in self.whiteners)
        return volume - len(residuals) / 2 * np.log(np.sum(self.whiten(residuals) ** 2) + 1e-300)

    def _whiteners(self, vector: Floats, predicted: Floats) -> tuple[tuple[Integers, Floats], ...]:
        observations = self.model.observations
        records, strength = observations.records, observations.strength
        if np.bincount(records.probe_index).max() > MAX_CORRELATED_ROWS:
            raise InputError("too many records")
        shots = np.nan_to_num(records.shots, nan=1000.0)
        deviation = outcome_stderr(predicted * strength, shots) * np.sqrt(shots) / strength
        whiteners = []
        for rows, covariance in self.model.covariances(vector):
            identity = np.eye(len(rows))
            correlation = covariance / np.outer(deviation[rows], deviation[rows])
            # No combination of records may count as exact, since the model is itself an estimate.
            for trust in (0.98, 0.8, 0.5, 0.0):
                if _positive(0.99 * identity + trust * correlation):
                    break
            lower = np.linalg.cholesky(identity + trust * correlation)
            whiteners.append((rows, linalg.solve_triangular(lower, identity, lower=True)))
        return tuple(whiteners)


def record_likelihood(model: RecordModel) -> RecordLikelihood:
    observations = model.observations
    records = observations.records
    if observations.has_errors:
        return RecordLikelihood(model, records.stderr)
    # Third differences along each series remove the signal and leave √20 times the noise.
    order = np.lexsort((observations.step, records.axis, records.qubit, records.probe_index))
    differences = np.diff(records.z[order], 3)
    guess = 1.48 * np.median(np.abs(differences)) / np.sqrt(20) if len(differences) else 0.1
    return RecordLikelihood(model, np.full(len(records), max(float(guess), 3e-3)))


def _positive(matrix: Floats) -> bool:
    return bool(linalg.lapack.dpotrf(matrix)[1] == 0)


def _scatter(residuals: Floats, repeats: Integers, strength: Floats, fitted: float) -> Floats:
    """Errors from the residuals: one for each strength of measurement that has enough rows."""
    squares = residuals**2 * repeats / max(1 - fitted / len(residuals), 0.05)
    _, group, counts = np.unique(strength, return_inverse=True, return_counts=True)
    variances = np.where(counts >= 30, np.bincount(group, squares) / counts, squares.mean())
    return np.maximum(np.sqrt(variances[group]), _LEAST_SCATTER) / np.sqrt(repeats)
