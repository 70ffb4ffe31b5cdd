"""Terms that the data cannot determine, however small the smoothing makes their error bars."""

from dataclasses import dataclass

import numpy as np

from qhl.estimate.priors import loose_prior
from qhl.estimate.quadratic import marginals
from qhl.estimate.search import Fit
from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment
from qhl.model.graphs import active_neighborhoods
from qhl.model.terms import commutator_with_z
from qhl.records.averaged import Z_AXIS, Records

# An error that adds up to this phase over the window is no measurement, and is not linear either.
_LOST_PHASE = 1.0
# An error bar that the smoothing alone has shrunk this many times is not the data's.
_BORROWED = 10.0


@dataclass(frozen=True)
class Blindspot:
    """Terms that the data leaves open, with a sentence that says how."""

    terms: tuple[str, ...]
    message: str


def rotating_frames(experiment: Experiment, records: Records) -> list[Blindspot]:
    """The exact gauge freedom of Z records: a frame that turns about a qubit's Z changes none.

    It stays inside the model if the qubit's Z term is unknown, and every term that flips the qubit
    is a free function together with its partner that has X and Y exchanged.
    """
    free, found = set(experiment.varying_terms), []
    tilted = set(records.qubit[records.axis != Z_AXIS].tolist())
    for qubit, flipping in active_neighborhoods(experiment.terms).items():
        partners = {commutator_with_z(qubit, term)[1] for term in flipping}
        detuning = f"Z{qubit}"
        if (
            detuning in experiment.unknown_terms
            and qubit not in tilted
            and free >= {*flipping, *partners}
        ):
            message = (
                f"Z records cannot tell {detuning} from a turning phase of {', '.join(flipping)}: "
                f"that is a choice of rotating frame. Take {detuning} out of [learn], make one of "
                "the others constant, or also measure X or Y."
            )
            found.append(Blindspot((detuning, *flipping), message))
    return found


def flat_directions(fit: Fit, reported: Floats) -> list[Blindspot]:
    """Shift each term by a constant, let all others follow freely, and see if the data objects.

    `reported` is the standard error of each term's average under the chosen smoothing.
    """
    parameters = fit.likelihood.parameters
    terms, blocks = parameters.experiment.unknown_terms, parameters.blocks
    groups: list[set[int]] = []
    loose = marginals(fit.quadratic, loose_prior(parameters), blocks, range(len(terms)))
    for index, marginal in enumerate(loose):
        error = 1 / np.sqrt(max(marginal.information.sum(), 0) + parameters.widest**-2)
        if error * parameters.duration < _LOST_PHASE and error < _BORROWED * reported[index]:
            continue
        follows = np.zeros(parameters.size)
        follows[marginal.others] = marginal.response.sum(axis=1)
        shares = np.array([np.median(np.abs(follows[block])) for block in blocks[: len(terms)]])
        lost = np.minimum(_BORROWED * reported, _LOST_PHASE / parameters.duration)
        group = {index, *np.flatnonzero((shares > 0.1) & (shares * error > lost)).tolist()}
        joined = [other for other in groups if other & group]
        groups = [other for other in groups if not other & group] + [group.union(*joined)]
    return [_blindspot(tuple(terms[index] for index in sorted(group))) for group in groups]


def _blindspot(terms: tuple[str, ...]) -> Blindspot:
    if len(terms) == 1:
        cause = f"The data cannot determine {terms[0]}."
    else:
        cause = f"The data cannot tell {', '.join(terms)} apart: one can make up for the others."
    return Blindspot(
        terms, f"{cause} Use other probes or bases, or learn fewer terms as functions of time."
    )


def cover_rival(
    terms: tuple[str, ...], means: Floats, rival: Floats, stderr: Floats
) -> tuple[Blindspot | None, Floats]:
    """Widen the error bars until the band holds a rival optimum as well."""
    gap = np.abs(rival - means)
    apart = gap > 4 * stderr
    differing = apart.sum(axis=1) > 0
    if not differing.any():
        return None, stderr
    names = ", ".join(term for term, differs in zip(terms, differing, strict=True) if differs)
    message = (
        f"Another solution fits about as well, with the opposite sign of {names} over some or all "
        "of the window. Other probes or bases would settle it."
    )
    if np.linalg.norm(rival[differing]) > 3 * np.linalg.norm(means[differing]):
        message += " The one shown is far nearer to what was programmed."
        return Blindspot((), message), stderr
    widened = np.where(differing[:, None], np.maximum(stderr, gap / 1.9), stderr)
    mostly = tuple(term for term, row in zip(terms, apart, strict=True) if row.mean() > 0.5)
    sizes = ", ".join(
        f"|{term}| averages {abs(mean):.5g} ± {error:.2g}"
        for term, mean, error in zip(terms, means[:, -1], stderr[:, -1], strict=True)
        if term in mostly[:5]
    )
    sizes = f" Either way, {sizes}." * bool(sizes)
    return Blindspot(mostly, f"{message} The error bars cover both.{sizes}"), widened
