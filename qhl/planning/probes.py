"""From an experiment's probe design to its list of probes."""

from dataclasses import replace

from qhl.errors import InputError
from qhl.model.ensembles import coloring_probes, random_probes
from qhl.model.experiment import Experiment, check_experiment
from qhl.model.graphs import active_neighborhoods
from qhl.model.options import ProbeDesign
from qhl.planning.optimization import optimized_probes


def choose_probes(experiment: Experiment) -> tuple[str, ...]:
    """The probes that a run of the experiment prepares, in order.

    Args:
        experiment: It lists its probes, or has a ProbeDesign.

    Returns:
        Strings such as "X0+ Y1- Z2+".

    Example:
        >>> len(qhl.choose_probes(qhl.read_experiment("experiment.toml")))
        18
    """
    check_experiment(experiment)
    design = experiment.probes
    if not isinstance(design, ProbeDesign):
        return design
    qubits, terms = experiment.qubits, experiment.unknown_terms
    seed = experiment.seed if design.seed is None else design.seed
    largest = max(map(len, active_neighborhoods(terms).values()), default=0)
    count = design.count or max(18, 6 * largest)
    if design.kind == "random":
        return random_probes(qubits, count, seed)
    if design.kind == "optimized":
        return optimized_probes(experiment.blinded(), count, seed)
    colored = coloring_probes(qubits, terms)
    if design.count is not None and design.count < len(colored):
        raise InputError(f"probes.count: is {count}, but the coloring takes {len(colored)} probes")
    if design.kind == "hybrid":
        count = design.count or max(count, 2 * len(colored))
        return colored + random_probes(qubits, count - len(colored), seed)
    if not colored:
        raise InputError(
            "probes.kind: the coloring serves terms with an X or a Y, and there is none to learn; "
            'use "random"'
        )
    return colored


def circuit_probes(experiment: Experiment) -> tuple[str, ...]:
    """The probe of each circuit: every one once for each of the bases in turn."""
    return tuple(probe for probe in choose_probes(experiment) for _ in experiment.bases)


def with_probes(experiment: Experiment) -> Experiment:
    return replace(experiment, probes=choose_probes(experiment))
