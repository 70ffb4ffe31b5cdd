"""Several copies of an experiment side by side, as the rounds of a tiled run hold them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from qhl.model.coefficients import Coefficient, evaluate
from qhl.model.experiment import Experiment
from qhl.model.measurement import ancilla_owners
from qhl.model.parts import numbers_within, renumbered
from qhl.model.probes import eigenstates, spell_probe


def side_by_side(experiment: Experiment, count: int) -> Experiment:
    """How `count` copies are prepared and measured, with no evolution. Probes must be listed."""
    assert isinstance(experiment.probes, tuple)
    kept = ("duration", "steps", "final", "mode", "bases", "shots", "backend", "device")
    return Experiment(
        experiment.qubits * count,
        gamma=np.tile(experiment.monitoring, count),
        probes=[spell_probe(eigenstates(probe) * count) for probe in experiment.probes],
        **{name: getattr(experiment, name) for name in kept},
    )


def monitoring_on(experiment: Experiment, ancillas: Sequence[int | None]) -> tuple[float, ...]:
    """Γ on a patch, where a qubit at a dead end of the chip has no ancilla."""
    lacking = [q for q in ancilla_owners(experiment) if ancillas[q] is None]
    return tuple(
        0.0 if q in lacking else rate for q, rate in enumerate(experiment.monitoring.tolist())
    )


def as_planted_on(experiment: Experiment, system: tuple[int, ...]) -> Experiment:
    """With what `device.planted` adds on these physical qubits."""
    planted = dict(experiment.planted)
    for physical, size in (experiment.device.planted or {}).items():
        if term := renumbered(physical, numbers_within(system)):
            planted[term] = partial(_raised, planted[term], size) if term in planted else size
    return experiment if planted == experiment.planted else replace(experiment, planted=planted)


def _raised(coefficient: Coefficient, size: float, time: float) -> float:
    return size + evaluate(coefficient, np.array([time])).item()
