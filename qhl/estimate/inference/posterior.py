"""Values and bands over all smoothings, and joint draws of the coefficients."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from qhl.dynamics.channels import Channel
from qhl.estimate import settings
from qhl.estimate.kinds import Named
from qhl.estimate.prior.smoothing import block_posterior
from qhl.estimate.solve.linear import gaussian
from qhl.estimate.solve.settling import Smoothed
from qhl.estimate.unknowns import Unknowns
from qhl.model.arrays import Floats
from qhl.model.hamiltonian import window_quadrature

BAND = float(ndtri(0.975))


class Curves(NamedTuple):
    """All that was learned, the terms first, in shape (target, output time and then the average).
    Near the optimum, values = intercepts + slopes·vector, row after row."""

    targets: list[Channel]
    expected: Floats
    values: Floats
    stderr: Floats
    intercepts: Floats
    slopes: sparse.csr_array

    @property
    def names(self) -> list[str]:
        """Of the terms and the parameters; empty for the rest."""
        return [t.pauli * (t.kind in ("term", "parameter")) for t in self.targets]


def output_times(unknowns: Unknowns) -> Floats:
    """The step midpoints up to the last record."""
    setup, times = unknowns.setup, unknowns.times
    if setup.has_steps and setup.dt / 2 < times[-1]:
        return setup.midpoints[setup.midpoints < times[-1]]
    return (times[1:] + times[:-1]) / 2


def curves(unknowns: Unknowns, smoothed: Smoothed, vector: Floats) -> Curves:
    setup, times = unknowns.setup, output_times(unknowns)
    nodes, shares = times, np.full(len(times), 1 / len(times))
    if setup.evolution == "continuous":
        both = setup.hamiltonian, unknowns.setup_at(vector).hamiltonian
        nodes, shares = window_quadrature(both, unknowns.duration)
    at, weights = (
        np.append(times, nodes),
        np.append(np.ones(len(times)), shares) * unknowns.duration,
    )
    output = np.minimum(np.arange(len(at)), len(times))
    others = (target for target in unknowns.owners if target.kind not in ("stray", "cut"))
    targets = list(dict.fromkeys([*(Channel("term", t) for t in setup.unknown_terms), *others]))
    expected, values, stderr, intercepts = np.zeros((4, len(targets), len(times) + 1))
    slopes = []

    def summed(samples: Floats) -> Floats:
        return np.bincount(output, weights * samples) / unknowns.duration

    for row, target in enumerate(targets):
        columns, entries = map(
            np.hstack, zip(*unknowns.slopes_of(vector, target, at, weights), strict=True)
        )
        place = np.repeat(output, columns.shape[1]), columns.ravel()
        slopes.append(
            sparse.csr_array(
                (entries.ravel() / unknowns.duration, place), shape=(len(times) + 1, len(vector))
            )
        )
        expected[row] = summed(unknowns.expected(target, at))
        index = unknowns.owners[target][-1]
        if isinstance(unknowns.members[index], Named):
            values[row] = summed(unknowns.change(vector, target, at))
            intercepts[row] = values[row] - slopes[-1] @ vector
            stderr[row] = np.sqrt(smoothed.covariance(slopes[-1].toarray()).diagonal())
        else:
            values[row], stderr[row] = _band(
                smoothed, index, slopes[-1][:, unknowns.blocks[index]].toarray()
            )
    return Curves(
        targets,
        expected,
        expected + values,
        stderr,
        expected + intercepts,
        sparse.vstack(slopes, "csr"),
    )


def _band(smoothed: Smoothed, index: int, outputs: Floats) -> tuple[Floats, Floats]:
    """The mean of a member's outputs, and the error of a normal distribution with the same 95%
    band. The plain variance would be ruled by remote chances of a large hidden pulse."""
    marginal, smoothing = smoothed.marginals[index], smoothed.smoothings.get(index)
    if smoothing is None:
        mean, root, _ = block_posterior(marginal, smoothed.prior[index])
        return outputs @ mean, np.linalg.norm(outputs @ root, axis=1)
    means, roots, _ = block_posterior(marginal, smoothing.factors())
    means, deviations = means @ outputs.T, np.linalg.norm(outputs @ roots, axis=2)
    offsets = means - (center := smoothing.chances @ means)
    low, high = deviations.min(axis=0), np.max(np.abs(offsets) + BAND * deviations, axis=0)
    for _ in range(12):
        width = np.sqrt(low * high)
        tails = sum(ndtr((sign * offsets - width) / deviations) for sign in (1, -1))
        too_narrow = smoothing.chances @ tails > 2 * ndtr(-BAND)
        low, high = np.where(too_narrow, width, low), np.where(too_narrow, high, width)
    return center, np.sqrt(low * high) / BAND


@dataclass(frozen=True, eq=False)
class Posterior:
    """The joint posterior of the terms: a mixture over optima, over the functions' smoothings, and
    over the images under `signs` (generator, term). `widening` is by how much a misfit widens each
    of the curves' errors."""

    optima: tuple[tuple[Smoothed, Curves], ...]
    chances: Floats
    signs: Floats
    widening: Floats

    @cached_property
    def pool(self) -> Floats:
        """Seeded draws in shape (draw, term, time). Given the smoothings it is Gaussian, at the
        price of a factorisation, so draws share theirs, the more so in a large system."""
        (first, curves), random, draws = self.optima[0], np.random.default_rng(0), []
        terms, outputs = self.signs.shape[1], curves.values.shape[1]
        count = int(
            np.clip(settings.POOL_NUMBERS / max(terms * outputs, 1), settings.PICKS, settings.POOL)
        )
        groups = np.clip(settings.POOL_WORK // len(first.quadratic.point), 4, settings.PICKS)
        for share in np.array_split(
            range(count), groups if first.smoothings or len(self.optima) > 1 else 1
        ):
            smoothed, own = self.optima[random.choice(len(self.chances), p=self.chances)]
            prior = list(smoothed.prior)
            for index, smoothing in smoothed.smoothings.items():
                pick = random.choice(len(smoothing.chances), 1, p=smoothing.chances)
                prior[index] = smoothing.factors(pick)[0]
            factor, precision, mean = gaussian(smoothed.quadratic, prior)
            scatter = precision.scatter(random.normal(size=(len(mean), len(share))))
            slopes, shape = own.slopes[: terms * outputs], (terms, outputs)
            center = (slopes @ (factor @ mean)).reshape(shape) + own.intercepts[:terms]
            gaps = (slopes @ (factor @ scatter)).T.reshape(len(share), *shape)
            draws.append((center + self.widening[:terms] * gaps)[:, :, :-1])
        flipped = random.integers(2, size=(count, len(self.signs))) @ (self.signs < 0)
        return random.permutation(np.concatenate(draws) * (1 - 2 * (flipped[:, :, None] % 2)))


@dataclass(frozen=True, eq=False)
class Draws:
    """A posterior as it is stored."""

    pool: Floats
