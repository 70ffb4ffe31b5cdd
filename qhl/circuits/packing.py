"""Choosing patches that share no qubit: a small integer program."""

from collections.abc import Collection, Sequence

import networkx as nx
import numpy as np
from scipy import optimize, sparse

from qhl.model.arrays import Floats, Integers

# Counted in nodes and not in seconds, so that every machine gives the same layout.
_SEARCH = {"node_limit": 50, "mip_rel_gap": 0.02}


def best_packing(
    patches: Sequence[Collection[int]],
    values: Floats,
    lattice: nx.Graph,
    *,
    apart: bool,
    kinds: Sequence[int] = (),
    most: Sequence[int] = (),
) -> Integers:
    """The patches with the largest sum of values, and at `most` so many of each of their `kinds`.
    If `apart`, no coupler of the lattice joins two of them."""
    rows = np.concatenate([list(patch) for patch in patches])
    columns = np.repeat(np.arange(len(patches)), list(map(len, patches)))
    uses = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(lattice), len(patches)))
    limits = [optimize.LinearConstraint(uses, ub=1)]
    if apart:
        first, second = np.transpose(list(lattice.edges))
        limits.append(optimize.LinearConstraint(uses[first].maximum(uses[second]), ub=1))
    if len(most):
        of_kind = np.arange(len(most))[:, None] == np.array(kinds)
        limits.append(optimize.LinearConstraint(1.0 * of_kind, ub=most))
    found = optimize.milp(
        -values, constraints=limits, integrality=1, bounds=(0, 1), options=_SEARCH
    )
    return np.array([values.argmax()]) if found.x is None else np.flatnonzero(found.x > 0.5)
