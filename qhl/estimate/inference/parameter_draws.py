"""Draws of the named parameters that go with stored draws of the coefficients."""

from collections.abc import Callable

import numpy as np

from qhl.estimate.estimate import Estimate
from qhl.model.arrays import Floats
from qhl.model.hamiltonian import coefficient_table, with_values
from qhl.model.setup import Setup

# A combination that shows this faintly at the stored times, beside its effect between them, is
# drawn afresh.
_FAINT, _SCAN = 1e-3, 4096


def parameter_shifts(found: Estimate, setup: Setup, gaps: Floats) -> Callable[[Floats], Floats]:
    """The function from times to what each draw's parameters add, in shape (draw, term, time).

    With the parameters at θ̂ + F·u, the gaps from θ̂'s coefficients are S(t)·u. They fix the part of
    u that shows at the result's times, and the rest is standard normal.
    """
    best = {name: entry.value for name, entry in found.parameters.items()}
    errors = np.array([p.size_stderr or p.stderr for p in found.parameters.values()])
    shares = [[p.correlations.get(name, 1.0) for name in best] for p in found.parameters.values()]
    sizes, axes = np.linalg.eigh(shares)
    ways = (errors[:, None] * axes * np.sqrt(sizes.clip(0))).T
    bounds = np.array([(setup.parameters[name].min, setup.parameters[name].max) for name in best])

    def moved(way: Floats, times: Floats) -> Floats:
        numbers = np.clip(list(best.values()) + way, *bounds.T).tolist()
        formulas = with_values(setup.hamiltonian, dict(zip(best, numbers, strict=True)))
        return coefficient_table(formulas, found.terms, times)

    def slopes(times: Floats) -> Floats:
        return np.array([(moved(way, times) - moved(-way, times)) / 2 for way in ways])

    left, seen, right = np.linalg.svd(slopes(found.times).reshape(len(ways), -1), False)
    largest = np.abs(slopes(np.arange(0.5, _SCAN) / _SCAN * found.records.time.max())).max()
    kept = seen > _FAINT * largest
    left, told = left[:, kept], gaps.reshape(len(gaps), -1) @ right[kept].T / seen[kept]
    fresh = np.random.default_rng(0).normal(size=(len(gaps), len(ways)))
    drawn = fresh + (told - fresh @ left) @ left.T
    return lambda times: np.tensordot(drawn, slopes(times), 1)
