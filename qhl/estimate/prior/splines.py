"""The B-splines in which an unknown function of time is written."""

from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from qhl.model.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Splines:
    """As many basis functions as `nodes`. `from_nodes` turns values there into coefficients."""

    nodes: Floats
    knots: Floats
    degree: int
    from_nodes: Floats
    # One function after another asks for the same times.
    _latest: dict[bytes, tuple[Integers, Floats]] = field(default_factory=dict, init=False)

    def basis(self, times: Floats) -> tuple[Integers, Floats]:
        """The functions that act at each time, and their values there, both (time, degree + 1)."""
        if (key := times.tobytes()) not in self._latest:
            if len(self._latest) > 8:
                self._latest.clear()
            matrix = BSpline.design_matrix(times, self.knots, self.degree, extrapolate=True)
            shape, values = (len(times), -1), matrix.data * (np.abs(matrix.data) > 1e-12)
            self._latest[key] = matrix.indices.reshape(shape), values.reshape(shape)
        return self._latest[key]


def make_splines(times: Floats, limit: int, *, stepwise: bool) -> Splines:
    """Cubic splines with a node between each two record times, or with `limit` nodes if fewer.

    `stepwise` evolution uses μ at the midpoints alone, so with a node at each of them the values
    there are the coefficients.
    """
    steps = len(times) - 1
    count = min(steps, limit)
    if count == 1:
        return Splines(times[-1:] / 2, times[[0, -1]], 0, np.ones((1, 1)))
    # Half by the data's density and half evenly, so that long gaps get nodes too.
    share = (np.arange(steps + 1) / steps + times / times[-1]) / 2
    nodes = np.interp((np.arange(count) + 0.5) / count, share, times)
    degree = 1 if stepwise and count == steps else min(3, count - 1)
    spline = make_interp_spline(nodes, np.eye(count), degree)
    return Splines(nodes, spline.t, degree, spline.c)
