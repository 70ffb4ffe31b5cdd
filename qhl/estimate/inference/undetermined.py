"""What the data cannot determine, however small the smoothing makes its error bars."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qhl.estimate import settings
from qhl.estimate.inference.posterior import covariance
from qhl.estimate.solve.linear import marginals
from qhl.estimate.solve.settling import Fit
from qhl.model.arrays import Floats
from qhl.model.graphs import active_neighborhoods
from qhl.model.setup import Setup
from qhl.model.terms import commutator_with_z
from qhl.records.averaged import Z_AXIS, Records


class Blindspot(NamedTuple):
    """Terms or parameters that the data leaves open, with a sentence that says how."""

    names: tuple[str, ...]
    message: str


def rotating_frames(setup: Setup, records: Records) -> Iterator[Blindspot]:
    """The exact gauge freedom of Z records: a frame that turns about a qubit's Z changes none.

    It stays inside the model if the qubit's Z term is unknown, and every term that flips the qubit
    is a free function together with its partner that has X and Y exchanged.
    """
    free, tilted = set(setup.varying_terms), set(records.qubit[records.axis != Z_AXIS].tolist())
    for qubit, flipping in active_neighborhoods(setup.terms).items():
        partners, detuning = {commutator_with_z(qubit, term)[1] for term in flipping}, f"Z{qubit}"
        if (
            detuning in setup.unknown_terms
            and qubit not in tilted
            and free >= {*flipping, *partners}
        ):
            yield Blindspot(
                (detuning, *flipping),
                f"Z records cannot tell {detuning} from a turning phase of {', '.join(flipping)}: "
                f"that is a choice of rotating frame. Take {detuning} out of [learn], make one of "
                "the others constant, or also measure X or Y.",
            )


def flat_directions(fit: Fit, reported: Floats) -> Iterator[Blindspot]:
    """Shift each term by a constant, let all others follow freely, and see if the data objects.

    `reported` is the standard error of each term's average under the smoothings.
    """
    unknowns = fit.likelihood.unknowns
    terms, blocks, prior = unknowns.free_terms, unknowns.blocks, unknowns.prior()
    limits = np.minimum(settings.BORROWED * reported, settings.LOST_PHASE / unknowns.duration)
    groups: list[set[int]] = []
    for index, marginal in enumerate(
        marginals(fit.smoothed.quadratic, prior, blocks, range(len(terms)))
    ):
        error = 1 / np.sqrt(max(marginal.information.sum(), 0) + unknowns.widest**-2)
        # A parameter in the same term may take up the shift, which leaves their sum as it was.
        if (reported[index] if terms[index] in unknowns.setup.parametric_terms else error) < limits[
            index
        ]:
            continue
        follows = np.zeros(unknowns.size)
        follows[marginal.others] = marginal.response.sum(axis=1)
        shares = np.array([np.median(np.abs(follows[block])) for block in blocks[: len(terms)]])
        moved = (shares > settings.FOLLOWS) & (shares * error > limits[: len(terms)])
        group = {index, *np.flatnonzero(moved).tolist()}
        joined = [other for other in groups if other & group]
        groups = [other for other in groups if not other & group] + [group.union(*joined)]
    advice = "Use other probes or bases, or learn fewer terms as functions of time."
    return (_blindspot([terms[index] for index in sorted(group)], advice) for group in groups)


def loose_parameters(fit: Fit) -> Iterator[Blindspot]:
    """Those whose error exceeds their own scale, and those that the data bounds on one side only,
    as it does a rise much faster than the records."""
    likelihood, unknowns, loose = fit.likelihood, fit.likelihood.unknowns, []
    if unknowns.named is None:
        return
    (named, block), everything = unknowns.named, np.eye(unknowns.size)
    ways = covariance(fit.smoothed, everything[block], everything).T
    errors = np.sqrt(ways[:, block].diagonal())

    def rise(step: Floats) -> float:
        """What a step of CLEAR errors really costs."""
        if np.any(likelihood.limits.rows @ (fit.vector + step) < likelihood.limits.floor - 1e-12):
            return np.inf
        return (
            settings.CLEAR**2
            + likelihood.cost(fit.vector + step)
            - fit.cost
            - fit.rise(fit.vector + step)
        )

    for (name, value), way, error, reach in zip(
        named.numbers(fit.vector[block]).items(), ways, errors, named.reaches, strict=True
    ):
        bounds, step = unknowns.setup.parameters[name], settings.CLEAR * way / error
        if (
            error > max(reach, abs(value))
            or min(rise(step), rise(-step)) < (settings.CLEAR / 2) ** 2
        ):
            loose.append(name)
        elif min(value - bounds.min, bounds.max - value) < 1e-3 * error:
            yield Blindspot(
                (), f"{name} is held at its bound, {value:.4g}; the data would go past it."
            )
    if loose:
        yield _blindspot(loose, "Put a number in its place, or take data that depends on it.")


def _blindspot(names: list[str], advice: str) -> Blindspot:
    if len(names) == 1:
        return Blindspot(tuple(names), f"The data cannot determine {names[0]}. {advice}")
    cause = f"The data cannot tell {', '.join(names)} apart: one can make up for the others."
    return Blindspot(tuple(names), f"{cause} {advice}")
