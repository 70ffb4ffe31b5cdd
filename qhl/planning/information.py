"""The Fisher information that an experiment is expected to give, before any shot is taken."""

from dataclasses import replace
from functools import partial

import numpy as np

from qhl.dynamics.filtering import draw_shots
from qhl.estimate import settings
from qhl.estimate.likelihood.observations import Observations, observe
from qhl.estimate.likelihood.record_model import record_model
from qhl.estimate.likelihood.records import record_likelihood
from qhl.estimate.likelihood.shots import blur_for, exact_likelihood
from qhl.estimate.likelihood.windows import window_likelihood
from qhl.estimate.methods import uses_windows
from qhl.estimate.solve.linear import Quadratic
from qhl.estimate.unknowns import Unknowns, make_unknowns
from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment
from qhl.model.hamiltonian import coefficient_table
from qhl.model.noise import Noise
from qhl.model.setup import with_known_terms
from qhl.records.averaging import records_from_means
from qhl.records.shots import Shots


def expected_quadratic(
    experiment: Experiment,
    probes: tuple[str, ...],
    method: str,
    noise: Noise | None = None,
    *,
    nodes: int = 40,
    samples: int = 6000,
) -> tuple[Unknowns, Quadratic]:
    """The likelihood of noise-free data, at the experiment's shots, around what it would apply."""
    shots = np.array(float(experiment.shots))
    means = np.zeros((len(probes), experiment.step_count, experiment.qubits))
    observations = observe(records_from_means(probes, means, shots, experiment), experiment)
    # What is planted outside the free terms stays in as a known part.
    free, (_, planted) = experiment.varying_terms + experiment.constant_terms, experiment.acting
    setup = experiment.setup()
    known = {
        term: value if term not in setup.hamiltonian else partial(_applied, experiment, term)
        for term, value in planted.items()
        if term not in free and term not in setup.parametric_terms
    }
    unknowns = make_unknowns(
        with_known_terms(setup, known, experiment.terms), observations, noise, nodes
    )
    # A rate of exactly 0 would seem far better known than any real one.
    truth, splines = unknowns.cautious_start() * bool(setup.learn_rates), unknowns.splines
    for index, values in enumerate(coefficient_table(planted, free, splines.nodes)):
        varies = index < len(experiment.varying_terms)
        truth[unknowns.blocks[index]] = splines.from_nodes @ values if varies else values.mean()
    if unknowns.named:
        true = experiment.true_parameters
        truth[unknowns.named[1]] = [true[name] - p.start for name, p in setup.parameters.items()]
    if method == "trajectory" and uses_windows(setup, len(probes) * experiment.shots):
        return _from_windows(unknowns, probes, truth, experiment.shots, samples // 3)
    if method == "trajectory":
        information = _from_shots(unknowns, probes, truth, experiment.shots, samples)
    else:
        information = _from_records(unknowns, observations, truth)
    return unknowns, Quadratic(truth, 0.0, 0 * truth, information)


def _applied(experiment: Experiment, term: str, time: float) -> float:
    return experiment.applied(term, time).item()


def _from_records(unknowns: Unknowns, observations: Observations, truth: Floats) -> Floats:
    likelihood = record_likelihood(record_model(unknowns, observations).adapted(truth))
    # A fit would use larger regions for its values, so their error is no part of the forecast.
    exactly = likelihood.model.truncation._replace(error=0 * likelihood.model.truncation.error)
    likelihood = replace(likelihood, model=replace(likelihood.model, truncation=exactly))
    return likelihood.weighted(truth).quadratic(truth).information


def _from_shots(
    unknowns: Unknowns, probes: tuple[str, ...], truth: Floats, shots: int, samples: int
) -> Floats:
    """The mean outer product of the scores of simulated shots."""
    empty = Shots(probes, unknowns.setup.step_count, unknowns.setup.qubits, ())
    likelihood = exact_likelihood(unknowns, empty, blur_for(len(probes) * shots))
    run, random = likelihood.prepared(truth), np.random.default_rng(0)
    count = -(-samples // len(probes))
    width = empty.steps * empty.qubits
    packed = tuple(draw_shots(run, probe, count, width, random) for probe in range(len(probes)))
    sampled = replace(likelihood, shots=replace(empty, packed=packed))
    return sampled.quadratic(truth).information * shots / count


def _from_windows(
    unknowns: Unknowns, probes: tuple[str, ...], truth: Floats, shots: int, samples: int
) -> tuple[Unknowns, Quadratic]:
    """The same for the smallest windows, which learn a little less than a fit's last ones."""
    steps, qubits = unknowns.setup.step_count, unknowns.setup.qubits
    one = (np.zeros((1, -(-steps * qubits // 8)), dtype=np.uint8),) * len(probes)
    blur, count = blur_for(len(probes) * shots), -(-samples // len(probes))
    empty = Shots(probes, steps, qubits, one)
    likelihood = window_likelihood(unknowns, empty, blur, settings.WINDOW_SIZES[0])
    truth = np.append(truth, likelihood.unknowns.cautious_start()[len(truth) :])
    information = likelihood.expected_information(truth, count) * (shots / count)
    return likelihood.unknowns, Quadratic(truth, 0.0, 0 * truth, information)
