"""The Gaussian likelihood of averaged records.

Records of one probe come from the same shots, so their errors are correlated, strongly so when Γ
is large. The model itself predicts that correlation.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from qhl.dynamics.channels import Channel
from qhl.dynamics.truncation import EXACT_QUBITS
from qhl.errors import InputError
from qhl.estimate import settings
from qhl.estimate.likelihood.mixtures import Mixtures, detuned, mixture_effects
from qhl.estimate.likelihood.record_model import Derivatives, RecordModel, record_model
from qhl.estimate.solve.descent import Goodness, Limits, box_limits, chi2_text, either
from qhl.estimate.solve.linear import Quadratic, assembled
from qhl.estimate.unknowns import Unknowns
from qhl.machine import spread
from qhl.model.arrays import Floats, Integers
from qhl.records.averaged import outcome_stderr

Whiteners = tuple[tuple[Integers, Floats], ...]


@dataclass(frozen=True, eq=False)
class RecordLikelihood:
    """`whiteners` holds, for groups of rows, the inverse Cholesky factor of their correlation.
    `weighted_at` is the prediction for which the weights were last worked out."""

    model: RecordModel
    stderr: Floats
    whiteners: Whiteners = ()
    weighted_at: Floats | None = None
    ignores_correlation: bool = False
    # A descent asks for the cost at a point, and then for the quadratic there.
    _latest: dict[bytes, Floats] = field(default_factory=dict, init=False)

    @property
    def unknowns(self) -> Unknowns:
        return self.model.unknowns

    @cached_property
    def limits(self) -> Limits:
        """Averages exist for any rate, and leaving it free keeps the estimates unbiased."""
        return box_limits(self.unknowns.bounds)

    @cached_property
    def errors(self) -> Floats:
        """The shot noise and the truncation error together."""
        return np.hypot(self.stderr, self.model.truncation.error[self.model.wanted.step])

    def predict(self, vector: Floats) -> Floats:
        if vector.tobytes() not in self._latest:
            self._latest.clear()
            self._latest[vector.tobytes()] = self.model.predict(vector)
        return self._latest[vector.tobytes()]

    def whiten(self, residuals: Floats) -> Floats:
        return _whitened(residuals, self.errors, self.whiteners)

    def cost(self, vector: Floats) -> float:
        if not self.unknowns.feasible(vector):
            return np.inf
        with np.errstate(over="ignore", invalid="ignore"):
            residuals = self.whiten(self.model.observations.records.z - self.predict(vector))
            return float(np.nan_to_num(residuals @ residuals, nan=np.inf, posinf=np.inf))

    def quadratic(self, vector: Floats) -> Quadratic:
        return self._quadratic(self.model, vector, self.predict(vector))

    def trial_quadratic(self, vector: Floats, terms: tuple[str, ...]) -> Quadratic:
        wider = record_model(self.unknowns.with_trials(terms), self.model.observations)
        predicted, judge = self.predict(vector), self
        if self.model.slope_region is None and self.unknowns.setup.qubits <= EXACT_QUBITS:
            wider = replace(wider, slope_region=None)
        elif self.model.slope_region is None and self.whiteners:
            # Trial couplings join small exact parts into one that needs patches, and their weights.
            patched = replace(self, model=replace(self.model, slope_region=wider.slope_region))
            judge = replace(self, whiteners=patched._whiteners(vector, predicted))
        padded = np.pad(vector, (0, wider.unknowns.size - len(vector)))
        return judge._quadratic(wider, padded, predicted)

    def mixtures(
        self, vector: Floats, expected: Mapping[Channel, float], terms: tuple[str, ...] = ()
    ) -> Mixtures | None:
        """Each effect adds its own mean records, so this is a linear regression."""
        model, observations = self.model, self.model.observations
        if not model.ladder.always_exact or self.unknowns.setup.qubits > EXACT_QUBITS:
            return None
        effects, predicted = mixture_effects(self.unknowns.setup), self.predict(vector)
        wider, vectors, steps = detuned(self.unknowns, vector, expected)
        predict = replace(record_model(wider, observations), truncation=model.truncation).predict
        columns = [
            (np.mean([predict(side) for side in sides], axis=0) - predicted) / step**2
            for sides, step in zip(vectors, steps, strict=True)
        ]
        leaked = (
            -np.expm1(-settings.LEAK_ENDS * (observations.step - 1).clip(0)) / settings.LEAK_ENDS
        )
        stuck = -leaked * (1 / observations.strength + predicted)
        for effect in effects[len(columns) :]:
            columns.append(
                stuck * (observations.records.qubit == effect.qubit) * (observations.strength < 1)
            )
        white = self.whiten(np.transpose(columns))
        tried = replace(
            record_model(self.unknowns.with_trials(terms), observations), slope_region=None
        )
        padded = np.pad(vector, (0, tried.unknowns.size - len(vector)))
        (derivatives,) = tried.derivatives(padded, predicted)
        used, jacobian = derivatives.jacobian()
        both = np.column_stack([white, self.whiten(observations.records.z - predicted)])
        coupling = np.zeros((len(padded), len(effects) + 1))
        information, jacobian = np.zeros((len(padded),) * 2), self.whiten(jacobian)
        coupling[used], information[np.ix_(used, used)] = jacobian.T @ both, jacobian.T @ jacobian
        return Mixtures(
            effects, both[:, -1] @ white, white.T @ white, coupling[:, :-1], coupling[:, -1],
            model_information=information,
        )  # fmt: skip

    def _quadratic(self, model: RecordModel, vector: Floats, predicted: Floats) -> Quadratic:
        residuals = self.whiten(model.observations.records.z - predicted)
        first_rows = np.array([group[0] for group, _ in self.whiteners], dtype=int)
        tasks = []
        for derivatives in model.derivatives(vector, predicted):
            rows = derivatives.piece.rows
            mine = (self.whiteners[index] for index in np.flatnonzero(np.isin(first_rows, rows)))
            whiteners = tuple((np.searchsorted(rows, group), matrix) for group, matrix in mine)
            tasks.append((derivatives, self.errors[rows], whiteners, residuals[rows]))
        blocks = (
            spread(_normal_equations, tasks) if len(tasks) > 1 else map(_normal_equations, tasks)
        )
        return Quadratic(vector, float(residuals @ residuals), *assembled(blocks, len(vector)))

    def until(self, step: int, vector: Floats) -> "RecordLikelihood":
        rows = self.model.observations.step <= step
        return RecordLikelihood(self.model.select(rows).adapted(vector), self.stderr[rows])

    def foreseen(self, vector: Floats, known: int, wanted: int) -> int:
        step, z = self.model.wanted.step, self.model.observations.records.z
        misses = (z - self.predict(vector)) ** 2 - 2 * self.stderr**2
        lost = np.bincount(step, misses - (settings.LOST_TRACK * z) ** 2, minlength=wanted + 1) > 0
        return known + int(np.append(lost[known + 1 : wanted + 1], True).argmax())

    def screening(self) -> "RecordLikelihood":
        rough, probe = self.model.roughened(), self.model.wanted.probe
        if rough is not self.model:
            return RecordLikelihood(rough, self.stderr)
        probes = np.unique(probe)
        if (
            self.unknowns.setup.qubits <= settings.FEW_NOISY_QUBITS
            or len(probes) < 2 * settings.SCREENING
        ):
            return self
        rows = np.isin(probe, probes[:: settings.SCREENING])
        return RecordLikelihood(self.model.select(rows), self.stderr[rows])

    def reweighted(self, vector: Floats, fitted: float) -> "RecordLikelihood":
        observations = self.model.observations
        moved = self.weighted_at is None
        if self.weighted_at is not None:
            moved = np.abs(self.predict(vector) - self.weighted_at).max() > settings.REWEIGHT_SHIFT
        current = self
        if moved or not observations.has_errors:
            model = self.model.adapted(vector, self.stderr)
            regions = [(m.truncation.region, m.slope_region) for m in (model, self.model)]
            if moved or regions[0] != regions[1]:
                current, moved = RecordLikelihood(model, self.stderr), True
        predicted = current.predict(vector)
        residuals = observations.records.z - predicted
        if observations.has_errors:
            stderr = self._expected_errors(predicted)
        else:
            stderr = _scatter(residuals, observations.repeats, observations.strength, fitted)
        if not moved:
            if np.sqrt(np.mean(np.log(stderr / self.stderr) ** 2)) < settings.REWEIGHT_ERROR:
                return self
            if observations.has_errors or not self.whiteners:
                return replace(self, stderr=stderr)
        correlated = replace(current.weighted(vector), stderr=stderr)
        independent = replace(correlated, whiteners=())
        # A table does not say whether its rows share their shots, but its residuals do.
        advantage = correlated._log_density(residuals) - independent._log_density(residuals)
        chosen = correlated if advantage > -settings.INDEPENDENT else independent
        chosen._latest.update(current._latest)
        return chosen

    def weighted(self, vector: Floats) -> "RecordLikelihood":
        """With the errors and correlations that shared shots would have if `vector` were true."""
        predicted = self.predict(vector)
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
            return Goodness(None, dof, None, self._leaves_a_pattern(vector))
        chi2 = self.cost(vector)
        if dof < 1:
            return Goodness(chi2, dof, None)
        p_value, test = float(special.chdtrc(dof, chi2)), chi2_text("all records", chi2, dof)
        if self.unknowns.setup.qubits > settings.FEW_QUBITS:
            worst, its_test = self._worst_qubit(vector)
            p_value, test = either(p_value, worst), its_test if worst < p_value else test
        # A small excess is a missing term, which no other start mends.
        doubtful = p_value < settings.POOR_FIT and chi2 > (1 + settings.MISFIT) * dof
        return Goodness(chi2, dof, p_value, doubtful, test)

    def _leaves_a_pattern(self, vector: Floats) -> bool:
        """Without errors a miss has no size, but unlike noise it goes on from record to record."""
        observations = self.model.observations
        order = np.lexsort((observations.step, observations.series))
        residuals = observations.records.z - self.predict(vector)
        if residuals.std() < settings.NEGLIGIBLE:
            return False
        misses = self.whiten(residuals)[order]
        echoes = [
            misses[lag:] @ misses[:-lag] / (misses @ misses + 1e-300)
            for lag in range(1, 1 + settings.LAGS)
        ]
        strength = float(np.sum(np.square(echoes)))
        return (
            strength > settings.MISFIT**2
            and special.chdtrc(settings.LAGS, len(misses) * strength) < settings.POOR_FIT
        )

    def _worst_qubit(self, vector: Floats) -> tuple[float, str]:
        """Among many qubits, one that misses badly hardly shows in the sum."""
        records = self.model.observations.records
        qubits, group, rows = np.unique(records.qubit, return_inverse=True, return_counts=True)
        sums = np.bincount(group, self.whiten(records.z - self.predict(vector)) ** 2)
        tails = special.chdtrc(rows, sums)
        at = int(tails.argmin())
        test = chi2_text(f"qubit {qubits[at]}'s records", sums[at], rows[at])
        return min(1.0, len(rows) * float(tails[at])), test

    def _log_density(self, residuals: Floats) -> float:
        """With the scale left free, so that wrong error bars cannot pass for correlation."""
        volume = sum(np.log(whitener.diagonal()).sum() for _, whitener in self.whiteners)
        return volume - len(residuals) / 2 * np.log(np.sum(self.whiten(residuals) ** 2) + 1e-300)

    def _whiteners(self, vector: Floats, predicted: Floats) -> Whiteners:
        observations = self.model.observations
        records, strength = observations.records, observations.strength
        groups = records.probe_index + len(records.probes) * self.model.sweep.index
        if self.model.slope_region is not None:
            groups = groups * (records.qubit.max() + 1) + records.qubit
        if np.bincount(groups).max() > settings.MOST_CORRELATED_ROWS:
            raise InputError("too many records")
        shots = np.nan_to_num(records.shots, nan=1000.0)
        deviation = outcome_stderr(predicted * strength, shots) * np.sqrt(shots) / strength

        def whitener(group: tuple[Integers, Floats]) -> tuple[Integers, Floats]:
            rows, covariance = group
            # A direct read in one of several bases shares only that part of a weak record's shots.
            own = shots[rows]
            shared = np.sqrt(np.minimum.outer(own, own) / np.maximum.outer(own, own))
            return rows, _whitener(shared * covariance / np.outer(deviation[rows], deviation[rows]))

        return tuple(map(whitener, self.model.covariances(vector)))


def record_likelihood(model: RecordModel) -> RecordLikelihood:
    observations = model.observations
    records = observations.records
    if observations.has_errors:
        return RecordLikelihood(model, records.stderr)
    # Third differences along each series remove the signal and leave √20 times the noise.
    order = np.lexsort((observations.step, observations.series))
    differences = np.diff(records.z[order], 3)
    guess = 1.48 * np.median(np.abs(differences)) / np.sqrt(20) if len(differences) else 0.1
    return RecordLikelihood(model, np.full(len(records), max(float(guess), settings.NEGLIGIBLE)))


def _whitener(correlation: Floats) -> Floats:
    """L⁻¹, where L·Lᵀ = 1 + trust·correlation. That has no diagonal, and is trusted less if no
    variables could have it."""
    identity, trust = np.eye(len(correlation)), 1 - settings.DISTRUST
    if linalg.lapack.dpotrf(identity + correlation)[1]:  # far quicker than the eigenvalue
        trust /= max(1.0, -linalg.eigvalsh(correlation, subset_by_index=(0, 0))[0])
    return linalg.lapack.dtrtri(np.linalg.cholesky(identity + trust * correlation), lower=True)[0]


def _whitened(rows: Floats, errors: Floats, whiteners: Whiteners) -> Floats:
    """Residuals, or their derivatives, turned into ones with independent unit errors."""
    scaled = (rows.T / errors).T
    for group, whitener in whiteners:
        scaled[group] = whitener @ scaled[group]
    return scaled


def _normal_equations(
    task: tuple[Derivatives, Floats, Whiteners, Floats],
) -> tuple[Integers, Floats, Floats]:
    derivatives, errors, whiteners, residuals = task
    columns, jacobian = derivatives.jacobian()
    jacobian = _whitened(jacobian, errors, whiteners)
    return columns, residuals @ jacobian, jacobian.T @ jacobian


def _scatter(residuals: Floats, repeats: Integers, strength: Floats, fitted: float) -> Floats:
    """Errors from the residuals: one for each strength of measurement that has enough rows."""
    squares = residuals**2 * repeats / max(1 - fitted / len(residuals), 0.05)
    _, group, counts = np.unique(strength, return_inverse=True, return_counts=True)
    variances = np.where(
        counts >= settings.SCATTER_ROWS, np.bincount(group, squares) / counts, squares.mean()
    )
    return np.maximum(np.sqrt(variances[group]), settings.LEAST_SCATTER) / np.sqrt(repeats)
