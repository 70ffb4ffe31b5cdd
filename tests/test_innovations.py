"""The goodness of fit of single shots, on sums whose distribution is known."""

import numpy as np

from qhl.estimate.likelihood.innovations import Innovations, judge_innovations

PROBES, STEPS, QUBITS, SHOTS = 18, 12, 100, 500


def true_sums(seed):
    random, shapes = np.random.default_rng(seed), [(STEPS, QUBITS)] * 2 + [(3, 5, QUBITS)]
    pairs = [
        (random.normal(0, SHOTS**0.5, (PROBES, *s)), np.full((PROBES, *s), SHOTS)) for s in shapes
    ]
    return [Innovations(*(part[p] for pair in pairs for part in pair)) for p in range(PROBES)]


def test_a_large_true_model_has_even_p_values():
    chances = [judge_innovations(true_sums(seed), PROBES * SHOTS).p_value for seed in range(60)]
    assert 0.35 < np.median(chances) < 0.65
    assert min(chances) > 1e-3


def test_one_qubit_that_misses_its_mean_records_is_named_among_a_hundred():
    sums = true_sums(0)
    for own in sums:
        own.plain[:, 41] *= 1.5
    found = judge_innovations(sums, PROBES * SHOTS)
    assert found.p_value < 1e-6
    assert found.test.startswith("qubit 41's mean records")
    assert found.doubtful


def test_a_slight_misfit_of_every_qubit_is_rejected_but_is_no_false_optimum():
    sums = true_sums(0)
    for own in sums:
        own.plain[:] *= 1.03
    found = judge_innovations(sums, PROBES * SHOTS)
    assert (found.p_value < 1e-3, found.doubtful) == (True, False)
