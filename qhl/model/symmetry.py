"""Joint signs of terms that no record can tell, by linear algebra over GF(2).

Half a turn of a qubit about one axis mirrors the other two. Time reversal mirrors one axis of every
qubit in a connected part, and negates H there. If a product of these leaves a probe and its reads
alone, that probe cannot tell H from its image. A set of terms is an integer with a bit for each.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import reduce
from operator import xor

import networkx as nx
import numpy as np

from qhl.model.arrays import Floats
from qhl.model.graphs import qubit_graph
from qhl.model.terms import factors


def mirrors(terms: Sequence[str], used: Sequence[set[str]]) -> list[int]:
    """Generators of the sign changes that leave the `used` axes of each qubit alone."""
    having: dict[tuple[int, str], int] = defaultdict(int)
    for bit, term in enumerate(terms):
        for factor in factors(term):
            having[factor] |= 1 << bit
    free = [[having[q, axis] for axis in "XYZ" if axis not in axes] for q, axes in enumerate(used)]
    found = [axes[0] ^ other for axes in free for other in axes[1:]]
    for part in nx.connected_components(qubit_graph(len(used), terms)):
        if all(free[qubit] for qubit in part):
            inside = sum(1 << bit for bit, term in enumerate(terms) if factors(term)[0][0] in part)
            found.append(reduce(xor, (free[qubit][0] for qubit in part), inside))
    return [flips for flips in found if flips]


def exact_symmetries(terms: Sequence[str], probes: Iterable[Sequence[set[str]]]) -> list[int]:
    """A basis of the sign changes that every probe is blind to, from the axes that each uses."""
    shared, count = [1 << bit for bit in range(len(terms))], len(terms)
    for used in probes:
        # Zassenhaus: rows (a, a) and (b, 0) leave the intersection where the left half cancels.
        rows = [flips << count | flips for flips in shared]
        rows += [flips << count for flips in mirrors(terms, used)]
        if not (shared := [row for row in echelon(rows) if row >> count == 0]):
            break
    return shared


def avoiding(basis: Sequence[int], barred: int) -> list[int]:
    """A basis of the combinations that flip none of the `barred` terms."""
    count = max((flips.bit_length() for flips in basis), default=0)
    return [row for row in echelon((f & barred) << count | f for f in basis) if row >> count == 0]


def echelon(rows: Iterable[int]) -> list[int]:
    pivots: dict[int, int] = {}
    for row in rows:
        while row.bit_length() in pivots:
            row ^= pivots[row.bit_length()]
        if row:
            pivots[row.bit_length()] = row
    return list(pivots.values())


def as_signs(basis: Sequence[int], count: int) -> Floats:
    """±1 in shape (generator, term), for the first `count` terms."""
    bits = [[flips >> bit & 1 for bit in range(count)] for flips in basis]
    return 1.0 - 2 * np.array(bits, dtype=int).reshape(len(basis), count)
