"""Bands that also hold the other optima, and the images under exact symmetries."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qhl.estimate import settings
from qhl.estimate.inference.posterior import BAND, Curves
from qhl.estimate.inference.undetermined import Blindspot
from qhl.model.arrays import Flags, Floats
from qhl.model.symmetry import as_signs, avoiding


class Covered(NamedTuple):
    """`size_only` marks the targets of which just the sign is open. The band covers the optima
    that keep some of their `chances`, and the images under `signs`."""

    stderr: Floats
    size_only: Flags
    chances: Floats
    signs: Floats
    blindspots: list[Blindspot]


def cover(own: Curves, rivals: Sequence[Curves], chances: Floats, symmetries: list[int]) -> Covered:
    """A solution that is far further from what was programmed is only named."""
    values, stderr, names = own.values, own.stderr, np.array(own.names)
    terms = sum(target.kind == "term" for target in own.targets)

    def distance(other: Floats) -> Floats:
        return np.linalg.norm((other - own.expected)[:terms], axis=1)

    def apart(other: Floats, error: Floats) -> Flags:
        return np.abs(other - values) > settings.CLEAR * np.minimum(stderr, error)

    def image(signs: Floats) -> tuple[Floats, Floats]:
        """With every term flipped that some generator flips: a band is about one term alone."""
        flipped = np.pad(signs.min(axis=0, initial=1) < 0, (0, len(values) - terms))
        return np.where(flipped[:, None], -values, values), stderr

    allowed = settings.FAR_FROM_PROGRAMMED * distance(values)
    anchored = (distance(-values) > allowed) & apart(-values, stderr)[:terms].any(axis=1)
    signs = as_signs(
        avoiding(symmetries, sum(1 << int(bit) for bit in np.flatnonzero(anchored))), terms
    )
    near, far, kept = [image(signs)], [image(as_signs(symmetries, terms))], []
    has_parameters = any(target.kind == "parameter" for target in own.targets)
    for rival in rivals:
        moved = apart(rival.values, rival.stderr)[:terms].any(axis=1)
        # Other parameters for the very same coefficients, as in cos(−w·t), are no other solution.
        usual = settings.CLEAR / 2 * stderr[:terms].max(axis=1, keepdims=True)
        same = has_parameters and not np.any(np.abs(rival.values - values)[:terms] > usual)
        kept.append(
            not same
            and bool(
                np.linalg.norm(distance(rival.values)[moved]) <= np.linalg.norm(allowed[moved])
            )
        )
        if not same:
            (near if kept[-1] else far).append((rival.values, rival.stderr))
    gaps = np.array([apart(*other) for other in near])
    mirrored = np.array([~apart(-other, error).any(axis=1) for other, error in near])
    differs = gaps.sum(axis=(0, 2)) > 0
    size_only = differs & np.all(mirrored | ~gaps.any(axis=2), axis=0)
    lost = (gaps.any(axis=0).mean(axis=1) > 0.5) | size_only
    remote = (np.sum([apart(*other) for other in far], axis=(0, 2)) > 0) & ~differs

    def sentence(which: Flags) -> str:
        return (
            "Another solution fits about as well, with the opposite sign or another size of "
            f"{', '.join(filter(None, names[which])) or 'the noise'} over some or all of the "
            "window. Other probes or bases would settle it."
        )

    steady = size_only & (np.ptp(np.sign(values), axis=1) == 0) & (names != "")
    sizes = ", ".join(
        f"|{names[row]}| averages {abs(values[row, -1]):.5g} ± {stderr[row, -1]:.2g}"
        for row in np.flatnonzero(steady)[: settings.MOST_LISTED]
    )
    blindspots = []
    if differs.any():
        message = (
            f"{sentence(differs)} The error bars cover both."
            + f" Either way, {sizes}." * bool(sizes)
        )
        blindspots.append(Blindspot(tuple(filter(None, names[lost].tolist())), message))
    if remote.any():
        blindspots.append(
            Blindspot((), f"{sentence(remote)} The one shown is far nearer to what was programmed.")
        )
    # Solutions that overlap are one wider peak. One that stands apart is covered however rare.
    chances = chances * [True, *kept]
    shares = chances[chances > 0, None, None]
    seconds = np.array([(v - values) ** 2 + e**2 for v, e in [(values, stderr), *near[1:]]])
    mixed = np.sqrt(np.sum(shares * seconds, axis=0) / shares.sum())
    reach = np.array([(np.abs(other - values) + error) / BAND for other, error in near])
    covering = np.max(reach * gaps.any(axis=2, keepdims=True), axis=0)
    return Covered(
        np.maximum(mixed, covering), size_only, chances / chances.sum(), signs, blindspots
    )
