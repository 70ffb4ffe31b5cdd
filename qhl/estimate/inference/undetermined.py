"""What the data cannot determine, however small the smoothing makes its error bars."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qhl.estimate import settings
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
    for group in groups:
        names = tuple(terms[index] for index in sorted(group))
        cause = f"tell {', '.join(names)} apart: one can make up for the others"
        yield Blindspot(
            names,
            f"The data cannot {cause if len(names) > 1 else f'determine {names[0]}'}. Use other "
            "probes or bases, or learn fewer terms as functions of time.",
        )


def loose_parameters(fit: Fit) -> Iterator[Blindspot]:
    """Those whose error exceeds their own scale, and those that the data bounds on one side only,
    as it does a rise much faster than the records."""
    likelihood, unknowns, loose = fit.likelihood, fit.likelihood.unknowns, []
    if unknowns.named is None:
        return
    (named, block), limits = unknowns.named, likelihood.limits
    errors = np.sqrt(fit.smoothed.covariance(np.eye(unknowns.size)[block]).diagonal())

    def is_flat(end: Floats, entry: int) -> bool:
        """Whether an interval's end costs as little as one at half the distance should."""
        if end[entry] in unknowns.bounds[entry] or np.any(limits.rows @ end < limits.floor - 1e-12):
            return False
        return likelihood.cost(end) - fit.cost < fit.rise(end) - 0.75 * settings.CLEAR**2

    ends = fit.interval_ends().reshape(2, named.size, -1)
    for row, (name, value) in enumerate(named.numbers(fit.vector[block]).items()):
        bounds, error = unknowns.setup.parameters[name], errors[row]
        flat = any(is_flat(end, block.start + row) for end in ends[:, row])
        if flat or error > max(named.reaches[row], abs(value)):
            loose.append(name)
        elif min(value - bounds.min, bounds.max - value) < 1e-3 * error:
            yield Blindspot(
                (), f"{name} is held at its bound, {value:.4g}; the data would go past it."
            )
    if loose:
        stepped = " Steps see a formula only at their midpoints." * (
            unknowns.setup.evolution != "continuous"
        )
        advice = "Put numbers in place of some, or take data that depends on them."
        yield Blindspot(
            tuple(loose), f"The data cannot determine {', '.join(loose)}. {advice}{stepped}"
        )
