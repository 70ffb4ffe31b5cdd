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
    """`size_only` marks the targets of which just the sign is open. The band covers the `kept`
    rivals, and the images under `signs`."""

    stderr: Floats
    size_only: Flags
    kept: list[bool]
    signs: Floats
    blindspots: list[Blindspot]


def cover(
    own: Curves, rivals: Sequence[Curves], chances: Floats, symmetries: list[int], terms: int
) -> Covered:
    """A solution that is far further from what was programmed is only named."""
    values, stderr = own.values, own.stderr
    names = np.array([t.pauli * (t.kind in ("term", "parameter")) for t in own.targets])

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
    for rival in rivals:
        moved = apart(rival.values, rival.stderr)[:terms].any(axis=1)
        kept.append(
            bool(np.linalg.norm(distance(rival.values)[moved]) <= np.linalg.norm(allowed[moved]))
        )
        (near if kept[-1] else far).append((rival.values, rival.stderr))
    gaps = np.array([apart(*other) for other in near])
    mirrored = np.array([~apart(-other, error).any(axis=1) for other, error in near])
    differs = gaps.any(axis=0).any(axis=1)
    size_only = differs & np.all(mirrored | ~gaps.any(axis=2), axis=0)
    lost = (gaps.any(axis=0).mean(axis=1) > 0.5) | size_only
    remote = np.any([apart(*other) for other in far], axis=(0, 2)) & ~differs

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
    shares = np.append(chances[0], chances[1:][np.array(kept, dtype=bool)])[:, None, None]
    seconds = np.array([(v - values) ** 2 + e**2 for v, e in [(values, stderr), *near[1:]]])
    mixed = np.sqrt(np.sum(shares * seconds, axis=0) / shares.sum())
    reach = np.array([(np.abs(other - values) + error) / BAND for other, error in near])
    covering = np.max(reach * gaps.any(axis=2, keepdims=True), axis=0)
    return Covered(np.maximum(mixed, covering), size_only, kept, signs, blindspots)
