"""All patches of a tiled run, each fitted by itself."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from qhl.errors import QhlError
from qhl.estimate import settings
from qhl.estimate.estimate import Estimate, with_few_draws
from qhl.estimate.inference.survey import surveyed
from qhl.files.device_files import DeviceRecord
from qhl.machine import in_processes
from qhl.model.chip_map import ChipMap
from qhl.model.copies import monitoring_on
from qhl.model.experiment import Experiment
from qhl.progress import counting
from qhl.workflow.examining import Taken, fit_examined


def on_patch(experiment: Experiment, device: DeviceRecord | None) -> Experiment:
    gamma = monitoring_on(experiment, device.ancillas) if device else experiment.gamma
    return replace(
        experiment,
        gamma=gamma,
        device=replace(experiment.device, tile=None, apart=None, planted=None),
    )


def fit_patches(taken: Sequence[Taken], experiment: Experiment, chip: ChipMap) -> Estimate:
    work = partial(_fit_patch, experiment.blinded(), len(taken))
    answers = (in_processes if len(taken) >= settings.MANY_PARTS else map)(work, taken)
    fitted, failed = [], {}
    for (*_, device), answer in zip(taken, counting(answers, len(taken), "patch"), strict=True):
        if isinstance(answer, Estimate):
            fitted.append(answer)
        elif device:
            failed[tuple(device.system)] = f"its fit failed ({answer})"
    if not fitted:
        raise QhlError(f"no patch could be fitted; for the first, {next(iter(failed.values()))}")
    chip = replace(chip, left_out=chip.left_out | failed)
    return surveyed(experiment.blinded(), fitted, chip, len(failed))


def _fit_patch(experiment: Experiment, patches: int, taken: Taken) -> Estimate | str:
    """The data of a dead qubit may defeat the numerics, and must not stop the other patches."""
    own = on_patch(experiment, taken[2])
    bare = np.flatnonzero(own.monitoring != experiment.monitoring).tolist()
    notes = tuple(
        f"Qubit {q} had no neighbor for an ancilla, and was only read at the end." for q in bare
    )
    try:
        found = with_few_draws(fit_examined(own, patches, taken)[0], patches)
        return replace(found, notes=notes + found.notes)
    except (ArithmeticError, ValueError, RuntimeError) as error:
        return str(error)
