"""Where the records miss the fit: by probe, by qubit and by time."""

from typing import Any

import numpy as np
from scipy import special

from qhl.model.arrays import Floats
from qhl.records.averaged import Records

_OUTSIDE = 0.01  # the share of a true model's groups that lie outside their expected range


def misfits(records: Records, fitted: Floats) -> dict[str, dict[Any, float]]:
    """The mean squared residual of each probe, qubit and time, in standard errors, or without
    them in units of the scatter. It is near 1 where the model fits."""
    squares, found = _scaled(records, fitted) ** 2, {}
    for name, column in _groupings(records).items():
        values, group = np.unique(column, return_inverse=True)
        keys = [records.probes[index] for index in values] if name == "probe" else values.tolist()
        means = np.bincount(group, squares) / np.bincount(group)
        found[name] = dict(zip(keys, means.tolist(), strict=True))
    return found


def expected_ranges(records: Records, fitted: Floats, strength: float) -> dict[str, Floats]:
    """The least and the most that each of `misfits` should be, in shape (2, group).

    Weak records of one probe share their shots, so they count as fewer. Their correlation is taken
    from the residuals, up to the strength² that shared shots can explain.
    """
    order = np.lexsort((records.time, records.axis, records.qubit, records.probe_index))
    scaled, sharing = _scaled(records, fitted)[order], 1.0
    series = np.column_stack([records.probe_index, records.qubit, records.axis])[order]
    for lag in range(1, min(len(np.unique(records.time)), 100)):
        products = (scaled[lag:] * scaled[:-lag])[(series[lag:] == series[:-lag]).all(axis=1)]
        echo = float(products.sum() / max(len(products), 1) / (np.mean(scaled**2) + 1e-300))
        sharing += 2 * len(products) / len(scaled) * min(abs(echo), strength**2) ** 2
    ranges = {}
    for name, column in _groupings(records).items():
        rows = np.unique(column, return_counts=True)[1] / (1 if name == "time" else sharing)
        ranges[name] = special.chdtri(rows, [[1 - _OUTSIDE / 2], [_OUTSIDE / 2]]) / rows
    return ranges


def _scaled(records: Records, fitted: Floats) -> Floats:
    residuals = records.z - fitted
    scatter = np.sqrt(residuals @ residuals / max(len(residuals), 1)) + 1e-150
    return residuals / np.where(records.stderr > 0, records.stderr, scatter)


def _groupings(records: Records) -> dict[str, Any]:
    return {"probe": records.probe_index, "qubit": records.qubit, "time": records.time}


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
