"""Where the records miss the fit: by probe, by qubit and by time."""

from typing import Any

import numpy as np

from qhl.model.arrays import Floats
from qhl.records.averaged import Records


def misfits(records: Records, fitted: Floats) -> dict[str, dict[Any, float]]:
    """The mean squared residual of each probe, qubit and time, in standard errors, or without
    them in units of the scatter. It is near 1 where the model fits."""
    squares, found = (records.z - fitted) ** 2, {}
    squares /= np.where(records.stderr > 0, records.stderr**2, squares.mean() + 1e-300)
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
