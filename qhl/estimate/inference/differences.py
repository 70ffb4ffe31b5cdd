"""Whether a term differs from what was programmed, tested without its smoothing."""

from functools import lru_cache

import numpy as np
from scipy import special

from qhl.estimate.prior.smoothing import Marginal
from qhl.estimate.prior.splines import Splines
from qhl.model.arrays import Floats


def difference_p_value(marginal: Marginal, splines: Splines, widest: float, excess: float) -> float:
    """The p-value of "no difference at any time", for errors √excess times those assumed.

    Half of the false-alarm rate goes to a constant offset, a quarter to slow or fast waves, and a
    quarter to bumps.
    """

    def tail(shapes: Floats) -> float:
        strengths, directions = np.linalg.eigh(shapes.T @ marginal.information @ shapes)
        seen = strengths * widest**2 > 1
        scores = marginal.pull @ shapes @ directions[:, seen]
        chi2 = np.sum(scores**2 / strengths[seen]) / excess
        return float(special.chdtrc(seen.sum(), chi2)) if seen.any() else 1.0

    count = len(marginal.pull)
    offset = tail(np.ones((count, 1)))
    if count == 1:
        return offset
    waves, bumps = _test_shapes(splines)
    ranks = sorted({min(2**power, count) for power in range(1, count.bit_length() + 1)})
    wave = min(tail(waves[:, :rank]) for rank in ranks) * len(ranks)
    strengths = np.einsum("ib,ij,jb->b", bumps, marginal.information, bumps, optimize=True)
    largest = np.max((marginal.pull @ bumps) ** 2 / np.maximum(strengths, widest**-2)) / excess
    bump = float(special.chdtrc(1, largest)) * bumps.shape[1]
    return min(2 * offset, 4 * wave, 4 * bump, 1.0)


@lru_cache(maxsize=8)
def _test_shapes(splines: Splines) -> tuple[Floats, Floats]:
    index = np.arange(len(splines.nodes))
    waves = np.cos(np.pi * np.outer(index + 0.5, index) / len(index))
    bumps = [
        np.exp(-(((index - center) / width) ** 2) / 2)
        for width in (1, 2, 4)
        for center in index[::width]
    ]
    return splines.from_nodes @ waves, splines.from_nodes @ np.transpose(bumps)
