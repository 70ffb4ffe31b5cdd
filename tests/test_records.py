import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import qhl
from qhl.estimate.likelihood.observations import observe

TWO_STEPS = qhl.Experiment(2, {"X0": 1}, duration=1, steps=2, gamma=[np.log(1.25) * 2, 0])


@given(
    arrays(
        np.uint8,
        st.tuples(st.just(1), *[st.integers(1, 9)] * 2, st.just(3)),
        elements=st.integers(0, 1),
    )
)
def test_packing_loses_nothing(bits):
    assert np.array_equal(qhl.Shots.from_bits(bits, ["000"]).bits(0), bits[0])


def test_counts_become_records():
    # Bit 0 is on the right: step 1, qubit 0. There cos θ = 0.8, so sin θ = 0.6.
    shots = qhl.Shots.from_counts([{"1000": 6500, "1101": 3500}], ["Z0+ Z1-"])
    records = qhl.average_shots(shots, TWO_STEPS)
    assert list(zip(records.time, records.qubit, strict=True)) == [(0.5, 0), (1, 0), (1, 1)]
    assert records.z == pytest.approx([0.5, 0.3, -1])
    error = np.sqrt(0.91 / 10_000)
    assert records.stderr == pytest.approx([error / 0.6, error, 2e-4], rel=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qhl.Shots.from_bits(np.full((1, 2, 2, 1), -1), ["0"]), r"bits\[0, 0, 0, 0\]"),
        (lambda: qhl.Shots.from_bits(np.zeros((2, 2, 2, 1)), ["0"]), "data for 2"),
        (lambda: qhl.Shots.from_counts([{"01": 1, "2": 1}], ["0"]), "the key '2'"),
        (lambda: qhl.Records.from_columns(probe="0", qubit=1, time=1, z=[0]), "row 0: qubit"),
        (lambda: qhl.Records.from_columns(probe="0", qubit=0, time=1, z=[0, np.nan]), "row 1: z"),
    ],
)
def test_bad_data_is_named(make, message):
    with pytest.raises(qhl.InputError, match=message):
        make()


def test_repeats_are_weighted_by_their_errors():
    rows = qhl.Records.from_columns(probe="00", qubit=0, time=1, z=[0.1, 0.2], stderr=[0.1, 0.2])
    merged = observe(rows, TWO_STEPS).records
    assert (*merged.z, *merged.stderr) == pytest.approx((0.12, 125**-0.5))


def test_times_must_be_the_experiments():
    rows = qhl.Records.from_columns(probe="00", qubit=0, time=[0.5, 0.7], z=[0, 0])
    with pytest.raises(qhl.InputError, match=r"time 0\.7 is not one"):
        observe(rows, TWO_STEPS)
