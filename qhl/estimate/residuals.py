"""Where the records miss the fit: by probe, by qubit and by time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qhl.estimate.estimate import NoiseEstimate
from qhl.model.arrays import Floats
from qhl.records.averaged import Records

_POOR_GAIN = 0.7


def pulls(records: Records, fitted: Floats) -> Floats:
    """Residuals in standard errors, or in units of their own scatter if there are none."""
    residuals = records.z - fitted
    scale = np.where(records.stderr > 0, records.stderr, np.sqrt(np.mean(residuals**2)) + 1e-300)
    return residuals / scale


def misfits(records: Records, fitted: Floats) -> dict[str, dict[Any, float]]:
    """The mean squared pull of each probe, qubit and time. It is near 1 where the model fits."""
    squares, found = pulls(records, fitted) ** 2, {}
    labels = {"probe": records.probe_index, "qubit": records.qubit, "time": records.time}
    for name, column in labels.items():
        values, group = np.unique(column, return_inverse=True)
        keys = [records.probes[index] for index in values] if name == "probe" else values.tolist()
        means = np.bincount(group, squares) / np.bincount(group)
        found[name] = dict(zip(keys, means.tolist(), strict=True))
    return found


def stray_records(records: Records, fitted: Floats) -> list[str]:
    """A sentence for a qubit, probe or time that misses the fit far more than the others."""
    advice = {
        "qubit": "check its ancilla and readout, or set learn.noise",
        "probe": "check its label and its preparation",
        "time": "check those rows",
    }
    sentences = []
    for name, means in misfits(records, fitted).items():
        worst = max(means, key=means.__getitem__)
        others = [value for key, value in means.items() if key != worst]
        chance = 8 * np.sqrt(2 * len(means) / len(records))
        if (
            others
            and np.median(others) < 20
            and means[worst] > max(1 + chance, 1 + 2 * (max(others) - 1), 1.5)
        ):
            label = f"{worst:g}" if name == "time" else worst
            sentences.append(
                f"The records of {name} {label} stand out, with χ² per row of {means[worst]:.3g} "
                f"against {np.median(others):.2g} for the rest; {advice[name]}."
            )
    return sentences


def poor_readouts(noise: Sequence[NoiseEstimate]) -> list[str]:
    return [
        f"Qubit {entry.qubit}'s {'ancilla' if entry.name == 'weak_gain' else 'readout'} has a gain "
        f"of only {entry.value:.2f} ± {entry.stderr:.2f}. The fit allows for it."
        for entry in noise
        if entry.name.endswith("gain") and entry.value + 3 * entry.stderr < _POOR_GAIN
    ]
