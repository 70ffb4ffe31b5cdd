"""Public measured sets against fits made apart from qhl. The folder is named by QHL_DATA."""

import os
from functools import partial

import numpy as np
import pytest

from experiments.benchmarks.lab import FILES, fit_measured

pytestmark = pytest.mark.skipif(not os.environ.get("QHL_DATA"), reason="the data is not shipped")
fit = partial(fit_measured, os.environ.get("QHL_DATA"))


def agrees(value, stderr, reference, error):
    return abs(value - reference) < 3 * np.hypot(stderr, error)


def test_the_experiment_files_are_short():
    assert max(len(file.read_text().splitlines()) for file in FILES.iterdir()) < 25


def test_cross_resonance():
    result = fit("cross-resonance")
    authors = {"X1": -4.568, "Y1": -1.465, "Z1": -0.29}
    authors |= {"Z0 X1": 6.5, "Z0 Y1": 1.391, "Z0 Z1": 0.414}
    for entry in result.differences:
        assert entry.learned == pytest.approx(authors[entry.term], abs=0.03 * 6.5)
    assert result.time_offset[0] == pytest.approx(-0.011, abs=0.003)
    assert result.chi2_per_dof < 1.4
    assert result.verdict == "approximate"


def test_cross_resonance_at_a_higher_amplitude():
    result = fit("cross-resonance-042")
    found = {entry.term: (entry.learned, entry.stderr) for entry in result.differences}
    for term, reference in {"X1": -5.473, "Z0 X1": 8.447}.items():
        assert found[term][0] == pytest.approx(reference, abs=0.045)
        assert found[term][1] < 0.1
    assert result.verdict in ("good", "approximate")


def test_a_flux_pulse_rises():
    result = fit("cryoscope")
    assert result.differences[0].learned == pytest.approx(1.166, rel=0.01)
    for start, end, reference in ((3, 6, 1.11), (10, 30, 1.16), (45, 59, 1.20)):
        span = (result.times > start) & (result.times < end)
        assert result.values[0, span].mean() == pytest.approx(reference, rel=0.03)
    assert result.verdict == "untested"


def test_a_ramsey_fringe_in_volts_gives_a_size_and_no_sign():
    result = fit("ramsey-volts")
    (entry,) = result.differences
    assert agrees(abs(entry.learned), entry.size_stderr, 3.954, 0.015)
    assert entry.size_stderr < 0.03
    assert result.unidentifiable == ("Z0",)


def test_two_atoms_from_joint_counts():
    result = fit("two-atoms")
    references = {"scale": (1.062, 0.004), "delta": (1.57, 0.07), "V": (12.6, 0.3)}
    for name, (reference, error) in references.items():
        found = result.parameters[name]
        assert agrees(found.value, found.stderr, reference, error)
        assert found.value == pytest.approx(reference, rel=0.05)
    assert result.verdict == "approximate"


def test_seven_atoms():
    result = fit("seven-atoms")
    assert np.mean(result.values[:, -1]) == pytest.approx(2.57, rel=0.1)
    assert result.verdict == "approximate"
