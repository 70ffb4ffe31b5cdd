"""The Fisher information that an experiment is expected to give, before any shot is taken."""

from dataclasses import replace

import numpy as np

from qhl.dynamics.filtering import draw_shots
from qhl.estimate.observations import Observations, observe
from qhl.estimate.parameters import Parameters, make_parameters
from qhl.estimate.quadratic import Quadratic
from qhl.estimate.record_likelihood import record_likelihood
from qhl.estimate.record_model import record_model
from qhl.estimate.shot_likelihood import blur_for, exact_likelihood
from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment
from qhl.model.hamiltonian import coefficient_table
from qhl.model.noise import NoisePrior
from qhl.records.averaging import records_from_means
from qhl.records.shots import Shots


def expected_quadratic(
    experiment: Experiment,
    probes: tuple[str, ...],
    method: str,
    noise: NoisePrior | None = None,
    *,
    nodes: int = 40,
    samples: int = 6000,
) -> tuple[Parameters, Quadratic]:
    """The likelihood of noise-free data, at the experiment's shots, around what it would apply."""
    shots = np.array(float(experiment.shots))
    means = np.zeros((len(probes), experiment.step_count, experiment.qubits))
    observations = observe(records_from_means(probes, means, shots, experiment), experiment)
    # What is planted outside the learned terms stays in as a known part.
    unlearned = {t: c for t, c in experiment.planted.items() if t not in experiment.unknown_terms}
    parameters = make_parameters(replace(experiment, planted=unlearned), observations, nodes, noise)
    truth, splines = np.zeros(parameters.size), parameters.splines
    planted = coefficient_table(experiment.planted, experiment.unknown_terms, splines.nodes)
    for index, values in enumerate(planted):
        varies = index < len(experiment.varying_terms)
        truth[parameters.blocks[index]] = splines.from_nodes @ values if varies else values.mean()
    if method == "trajectory":
        information = _from_shots(parameters, probes, truth, samples)
    else:
        information = _from_records(parameters, observations, truth)
    return parameters, Quadratic(truth, 0.0, 0 * truth, information)


def _from_records(parameters: Parameters, observations: Observations, truth: Floats) -> Floats:
    likelihood = record_likelihood(record_model(parameters, observations).adapted(truth))
    # A fit would use larger regions for its values, so their error is no part of the forecast.
    exactly = likelihood.model.truncation._replace(error=0 * likelihood.model.truncation.error)
    likelihood = replace(likelihood, model=replace(likelihood.model, truncation=exactly))
    return likelihood.weighted(truth).quadratic(truth).information


def _from_shots(
    parameters: Parameters, probes: tuple[str, ...], truth: Floats, samples: int
) -> Floats:
    """The mean outer product of the scores of simulated shots."""
    experiment = parameters.experiment
    empty = Shots(probes, experiment.step_count, experiment.qubits, ())
    likelihood = exact_likelihood(parameters, empty, blur_for(len(probes) * experiment.shots))
    run, random = likelihood.prepared(truth), np.random.default_rng(0)
    count = -(-samples // len(probes))
    width = empty.steps * empty.qubits
    packed = tuple(draw_shots(run, probe, count, width, random) for probe in range(len(probes)))
    sampled = replace(likelihood, shots=replace(empty, packed=packed))
    return sampled.quadratic(truth).information * experiment.shots / count
