"""Where to look for other optima. Records often depend on a term's size far more than on its sign,
and a descent keeps whichever sign it met first. So the other one is tried on purpose: over the
whole window, and from wherever the term may have crossed zero."""

from collections.abc import Iterator
from itertools import combinations, pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import optimize

from qhl.estimate import settings
from qhl.estimate.kinds import Function
from qhl.estimate.unknowns import Unknowns
from qhl.model.arrays import Floats
from qhl.model.coefficients import swept_names
from qhl.model.symmetry import as_signs, avoiding, echelon, exact_symmetries, mirrors
from qhl.model.terms import commute, factors, flipped_qubits
from qhl.records.averaged import Records, used_axes


def sign_groups(unknowns: Unknowns, records: Records) -> tuple[list[int], list[Floats]]:
    """The exact symmetries that stay inside the model; and the groups whose sign is worth a try,
    each as orthonormal combinations of the unknown terms."""
    setup, count = unknowns.setup, len(unknowns.setup.unknown_terms)
    terms = tuple(dict.fromkeys([*setup.unknown_terms, *setup.terms, *setup.gate_terms]))
    # Z keeps its meaning where outcomes steer the state, and where the state relaxes.
    along_z = (setup.monitoring > 0) | (unknowns.expected_noise is not None)
    fixed = named = 0
    for bit, row in enumerate(setup.applied(terms, unknowns.splines.nodes)):
        fixed |= (terms[bit] in setup.gate_terms) << bit
        if terms[bit] in setup.parametric_terms:
            named |= 1 << bit
        elif swept_names(setup.hamiltonian.get(terms[bit], 0.0)):
            fixed |= 1 << bit
        elif terms[bit] not in setup.varying_terms:
            fixed |= bool(np.ptp(row) if bit < count else row.any()) << bit
    possible = avoiding(exact_symmetries(terms, used_axes(records, along_z)), fixed)
    # Monitoring erases all that a qubit holds but its Z, and with it what the probes could tell.
    joint = reads = echelon(mirrors(terms, [{"Z"}] * setup.qubits))
    for flips in reads if 2 ** len(reads) <= settings.MOST_JOINT_SIGNS else ():
        joint = [*{*joint, *(other ^ flips for other in joint)}]
    unit, mask = np.eye(count), (1 << count) - 1
    sets = {flips & mask for flips in (*possible, *joint, *(1 << bit for bit in range(count)))}
    groups = [unit[signs < 0] for signs in as_signs(sorted(sets - {0}), count)]
    # A monitored neighbor is up or down, so the sum and the difference of X0 and X0 Z1 each act.
    turns = [[factor for factor in factors(term) if factor[1] != "Z"] for term in terms[:count]]
    for first, second in combinations(range(count), 2):
        if turns[first] and turns[first] == turns[second]:
            groups += [(unit[[first]] + sign * unit[[second]]) / np.sqrt(2) for sign in (1, -1)]
    return [flips & mask for flips in avoiding(possible, named)], groups


def flipped_starts(
    unknowns: Unknowns, vector: Floats, groups: list[Floats], errors: Floats, *, anywhere: bool
) -> tuple[list[Floats], int]:
    """Starts with other signs, and the number of less likely ones that were left out. `errors`
    are the free terms'. In a wide posterior a zero may lie `anywhere`."""
    whole, functions = unknowns.coefficients(vector), len(unknowns.setup.varying_terms)
    flips: list[tuple[float, Floats, Floats]] = [
        (settings.DIP, -group @ whole, group) for group in groups
    ]
    for group in (group for group in groups if group[:, :functions].any()):
        error = np.inf if anywhere else np.linalg.norm(group[:, : len(errors)] * errors)
        flips += [(*flip, group) for flip in _crossings(group @ whole, float(error))]
    flips.sort(key=lambda flip: flip[0])
    affordable = max(settings.MOST_FLIPS // (len(whole) ** 2 or 1), settings.MOST_RIVALS)
    wanted = [whole + group.T @ (curves - group @ whole) for _, curves, group in flips[:affordable]]
    return [matching(unknowns, vector, one) for one in wanted], len(flips[affordable:])


def _crossings(group: Floats, error: float) -> Iterator[tuple[float, Floats]]:
    """Other curves for a group (member, node), each after how near to zero it departs."""
    node, middle = np.arange(group.shape[1]), (group[:, 1:] + group[:, :-1]) / 2
    later = np.maximum.accumulate(np.linalg.norm(group, axis=0)[::-1])[-2::-1]
    depth = np.pad(np.linalg.norm(middle, axis=0) / (later + 1e-300), 1, constant_values=np.inf)
    lowest = (depth < np.roll(depth, 1)) & (depth <= np.roll(depth, -1)) & (depth < settings.DIP)
    # A curve that was kept from crossing comes as near to zero as its slope and its error allow.
    strides = np.linalg.norm(np.diff(group), axis=0)
    padded = np.pad(strides, (settings.CROSSING, settings.CROSSING + 1))
    around = sliding_window_view(padded, 2 * settings.CROSSING + 1)[:-1]
    reach = settings.CROSSING * np.max(around, axis=1)
    lowest[1:-1] &= np.linalg.norm(middle, axis=0) < reach / 2 + 2 * settings.CLEAR * error
    for cut, following in pairwise([*np.flatnonzero(lowest).tolist(), len(node)]):
        for other in dict.fromkeys([len(node), 0, following, cut - 2, cut + 2]):
            yield depth[cut], np.where((node < cut) != (node < other), -group, group)
        # Near zero single nodes lose their signs. So cross straight, at once, or at the last.
        first, last = max(cut - settings.CROSSING - 1, 0), min(cut + settings.CROSSING, node[-1])
        share = (node - first) / (last - first)
        for way in (share, 1, 0):
            bridge = group[:, [first]] * (1 - way) + group[:, [last]] * way
            yield depth[cut], np.where((share > 0) & (share < 1), bridge, group)
    for cut in np.linspace(0, len(node), settings.CUTS * (error == np.inf) + 2)[1:-1]:
        yield 1.0, np.where(node < cut, group, -group)


def unwound_starts(unknowns: Unknowns, vector: Floats) -> Iterator[Floats]:
    """Without turns that change no record: whole ones between two records, and half ones about Z,
    which act as a sign change of what comes after."""
    terms, period = unknowns.setup.unknown_terms, np.pi * unknowns.widest
    whole, turns = unknowns.coefficients(vector), np.rint(unknowns.changes(vector) / period)
    if turns.any():
        yield matching(unknowns, vector, whole - period * turns)
    for row, term in enumerate(unknowns.setup.varying_terms):
        pulse = whole[row] - np.median(whole[row])
        if not flipped_qubits(term) and abs(pulse.mean()) * unknowns.duration > np.pi / 4:
            turned = [[not commute(term, other)] for other in terms]
            mirrored = np.where(turned & (np.cumsum(pulse) / pulse.sum() > 0.5), -whole, whole)
            mirrored[row] -= pulse
            yield matching(unknowns, vector, mirrored)


def matching(unknowns: Unknowns, vector: Floats, wanted: Floats) -> Floats:
    """The vector whose coefficients come nearest to those wanted."""
    vector, free = vector.copy(), len(unknowns.free_terms)
    rows = np.isin(unknowns.setup.unknown_terms, unknowns.setup.parametric_terms)
    if unknowns.named and (wanted - unknowns.coefficients(vector))[rows].any():
        named, block = unknowns.named

        def misses(values: Floats) -> Floats:
            vector[block] = values * named.reaches
            gaps = (unknowns.coefficients(vector) - wanted)[rows] * unknowns.duration
            return np.nan_to_num(gaps.ravel(), posinf=0, neginf=0)

        bounds = named.bounds().T / named.reaches
        start = np.clip(vector[block] / named.reaches, *bounds)
        misses(optimize.least_squares(misses, start, bounds=bounds, max_nfev=settings.MOVES).x)
    gaps = (wanted - unknowns.coefficients(vector))[:free]
    for member, block, gap in zip(unknowns.members, unknowns.blocks, gaps, strict=False):
        varies = isinstance(member, Function)
        vector[block] += unknowns.splines.from_nodes @ gap if varies else gap.mean()
    return vector


def aligned(unknowns: Unknowns, vector: Floats, reference: Floats, images: Floats) -> Floats:
    """The image of a vector that is nearest to `reference`; itself if there is none nearer."""
    whole = unknowns.coefficients(vector)
    overlaps, signs = np.vecdot(whole, unknowns.coefficients(reference)), np.ones(len(whole))
    while (
        nearer := images @ (signs * overlaps) > signs @ overlaps + 1e-9 * abs(overlaps).sum()
    ).any():
        signs = signs * images[nearer.argmax()]
    return vector if (signs > 0).all() else matching(unknowns, vector, signs[:, None] * whole)
