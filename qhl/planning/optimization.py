"""`optimized` probes: those, from a random pool, that minimise the forecast variance."""

from dataclasses import replace

import networkx as nx
import numpy as np

from qhl.estimate.methods import choose_method
from qhl.model.arrays import Floats
from qhl.model.ensembles import random_probes
from qhl.model.experiment import Experiment
from qhl.model.graphs import qubit_graph
from qhl.model.probes import EIGENSTATES, spell_probe
from qhl.planning.information import expected_quadratic

# Each function is judged by this many degrees of freedom.
_NODES = 5
_SHOTS_PER_CANDIDATE = 600
_SWEEPS = 4
# Past this size no probe of a pool suits all parts of the system at once.
_MOST_QUBITS = 8


def optimized_probes(experiment: Experiment, count: int, seed: int) -> tuple[str, ...]:
    """A-optimal design by exchange, for the estimator that the experiment would use.

    It is made for what is programmed. A term with nothing programmed gets a random size.
    """
    random = np.random.default_rng(seed)
    if experiment.qubits > _MOST_QUBITS:
        return _balanced_probes(experiment, count, random)
    size = 2.5 / experiment.record_times[-1]
    guesses = {
        term: size * random.choice([-1, 1]) * random.uniform(0.5, 1)
        for term in experiment.varying_terms
        or experiment.constant_terms * (not experiment.hamiltonian)
        if term not in experiment.hamiltonian
    }
    # A fixed number of shots, so that adding shots to a run keeps its probes.
    guessed = replace(experiment, planted=guesses, shots=10_000, method=None)
    method, _ = choose_method(guessed, 30_000)
    if experiment.method in ("local", "smooth"):
        method = "smooth"
    pool = tuple(dict.fromkeys(random_probes(experiment.qubits, max(100, 3 * count), seed)))
    pieces = []
    for probe in pool:
        unknowns, quadratic = expected_quadratic(
            guessed, (probe,), method, nodes=_NODES, samples=_SHOTS_PER_CANDIDATE
        )
        pieces.append(quadratic.information)
    precisions, weights = unknowns.scales**-2.0, np.zeros(unknowns.size)
    for block in unknowns.blocks[: len(unknowns.free_terms)]:
        precisions[block], weights[block] = 10 * size**-2, 1 / (block.stop - block.start)
    if unknowns.named:  # a parameter's reach counts as a radian over the window
        weights[unknowns.named[1]] = (unknowns.named[0].reaches * unknowns.duration) ** -2.0
    chosen = _exchange(np.array(pieces), np.diag(precisions), weights, count)
    return tuple(pool[index] for index in sorted(chosen))


def _balanced_probes(
    experiment: Experiment, count: int, random: np.random.Generator
) -> tuple[str, ...]:
    """Each qubit takes every eigenstate equally often, and nearby qubits every pair of them."""
    graph = qubit_graph(experiment.qubits, experiment.terms)
    states = np.zeros((experiment.qubits, count), dtype=int)
    for qubit in range(experiment.qubits):
        trials = random.permuted(np.tile((np.arange(count) + qubit) % 6, (2000, 1)), axis=1)
        crowding = np.zeros(len(trials))
        for other, distance in nx.single_source_shortest_path_length(graph, qubit, 2).items():
            if other < qubit:
                pairs = 36 * np.arange(len(trials))[:, None] + 6 * trials + states[other]
                counts = np.bincount(pairs.ravel(), minlength=36 * len(trials)).reshape(-1, 36)
                crowding += np.sum(counts**2, axis=1) / distance**2
        states[qubit] = trials[crowding.argmin()]
    return tuple(spell_probe(EIGENSTATES[state] for state in probe) for probe in states.T)


def _exchange(pieces: Floats, prior: Floats, weights: Floats, count: int) -> list[int]:
    """Replace each member in turn by the best candidate, until no change helps."""
    chosen = [index % len(pieces) for index in range(count)]
    for _ in range(_SWEEPS):
        before = list(chosen)
        for place in range(count):
            others = prior + pieces[chosen].sum(axis=0) - pieces[chosen[place]]
            inverse = np.linalg.inv(others)
            # First order ranks the pool; the best few are then judged exactly.
            promise = np.einsum("cij,ij->c", pieces, inverse * weights @ inverse)
            short = [chosen[place], *np.argsort(-promise)[:12]]
            variances = np.linalg.inv(others + pieces[short]).diagonal(axis1=1, axis2=2) @ weights
            chosen[place] = int(short[np.argmin(variances)])
        if chosen == before:
            break
    return chosen
