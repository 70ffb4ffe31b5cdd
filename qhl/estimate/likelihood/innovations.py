"""A goodness of fit for single shots.

An innovation is an outcome minus its mean given the shot's past. If the model is right, the
innovations have mean zero and are uncorrelated with each other and with anything earlier. So
their sums against any functions of the past give plain χ² tests.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from qhl.estimate import settings
from qhl.estimate.solve.descent import Goodness, chi2_text, least_of
from qhl.model.arrays import Floats


class Innovations(NamedTuple):
    """Sums over shots, each with its variance under the model.

    `plain` (step, qubit) tests the mean records. `slope` weights by the prediction, and so tests
    how far outcomes steer the state. `lagged` (lag, earlier qubit, qubit) weights by earlier
    innovations, and so finds crosstalk and failed resets.
    """

    plain: Floats
    plain_variance: Floats
    slope: Floats
    slope_variance: Floats
    lagged: Floats
    lagged_variance: Floats


def tally_innovations(
    outcomes: Floats, means: Floats, weights: Floats | None = None, variance: Floats | None = None
) -> Innovations:
    """From arrays of shape (shot, step, qubit) that are 0 where nothing was measured, and each
    shot's weight. By default the `variance` is that of outcomes ±1."""
    plain = outcomes - means
    variance = np.maximum(outcomes**2 - means**2, 0) if variance is None else variance
    shares = 1 if weights is None else weights[:, None, None].astype(plain.dtype)
    surprise, variance = shares * plain, shares * variance
    swing = means - means.mean(axis=0)
    steps, qubits = outcomes.shape[1:]
    lagged = np.zeros((2, settings.LAGS + 1, qubits, qubits))
    for lag in range(min(settings.LAGS + 1, steps)):
        earlier = plain[:, : steps - lag].reshape(-1, qubits)
        lagged[0, lag] = earlier.T @ surprise[:, lag:].reshape(-1, qubits)
        lagged[1, lag] = (earlier**2).T @ variance[:, lag:].reshape(-1, qubits)
    lagged[:, 0] = np.triu(lagged[:, 0], 1)
    sums = (surprise, variance, surprise * swing, variance * swing**2)
    plain, plain_variance, slope, slope_variance = (part.sum(axis=0, dtype=float) for part in sums)
    return Innovations(plain, plain_variance, slope, slope_variance, lagged[0], lagged[1])


def judge_innovations(by_probe: Sequence[Innovations], shots: int) -> Goodness:
    """The worst of the tests, with its p-value corrected for their number.

    No degree of freedom is taken off for the fit. It draws on the shots' histories far more than
    on these sums, and so absorbs little of their scatter; what it does errs towards a good fit.
    """
    each = Innovations(*map(np.array, zip(*by_probe, strict=True)))
    pooled = Innovations(*(part.sum(axis=0) for part in each))
    # With few shots per probe, the mean records can be judged only all together.
    means = (
        each
        if np.median(each.plain_variance[each.plain_variance > 0]) > settings.LEAST_VARIANCE
        else pooled
    )
    least, qubits, tests = settings.LEAST_VARIANCE, pooled.plain.shape[1], []
    for name, sums, variances, floor in (
        ("the mean records", means.plain, means.plain_variance, least),
        ("how outcomes steer the state", pooled.slope, pooled.slope_variance, 1e-2),
        ("the outcomes' memory", pooled.lagged, pooled.lagged_variance, least),
    ):
        squares, counts = _by_qubit(sums, variances, floor)
        if dof := float(counts.sum()):
            tests.append((float(special.chdtrc(dof, squares.sum())), squares.sum(), dof, name))
    of_all = len(tests)
    for name, sums, variances in (
        ("qubit {}'s mean records", means.plain, means.plain_variance),
        ("how outcomes steer qubit {}", pooled.slope, pooled.slope_variance),
    ) * (bool(tests) and qubits > settings.FEW_QUBITS):
        squares, counts = _by_qubit(sums, variances, least)
        tails = special.chdtrc(dofs := np.maximum(counts, 1), squares)
        at = int(tails.argmin())
        tests.append((least_of(qubits, tails[at]), squares[at], float(dofs[at]), name.format(at)))
    if not tests:
        return Goodness(0.0, 0.0, None)
    p_value, chi2, dof, name = min(tests)
    test = chi2_text(name, chi2, dof)
    # A false optimum shows in the qubits that it concerns, unlike a slight misfit of very many.
    telling = tests[of_all:] or tests
    gross = max(own - freedom for _, own, freedom, _ in telling) > settings.FALSE_OPTIMUM * shots
    doubtful = bool(gross and least_of(len(tests), min(telling)[0]) < settings.POOR_FIT)
    if p_value > settings.SIGNIFICANCE:  # the small tests' χ²/dof scatters so much that it alarms
        _, chi2, dof, _ = tests[0]
    return Goodness(float(chi2), dof, least_of(len(tests), p_value), doubtful, test)


def _by_qubit(sums: Floats, variances: Floats, least: float) -> tuple[Floats, Floats]:
    """χ² and its degrees of freedom for each qubit, which is the last axis."""
    # Where the model is all but certain, only a gross miss should count.
    counted, others = (variances > least) | (sums**2 > 100 * least), tuple(range(sums.ndim - 1))
    return np.sum(counted * sums**2 / np.maximum(variances, least), others), counted.sum(others)
