"""The one door to the estimators: data and an experiment in, an estimate with its posterior out."""

from dataclasses import replace

from qhl.dynamics.patches import forget_patches
from qhl.estimate import settings
from qhl.estimate.estimate import Estimate
from qhl.estimate.inference.misfit import with_term
from qhl.estimate.parts import fit_parts
from qhl.machine import single_threaded_blas
from qhl.model.experiment import Experiment
from qhl.model.noise import Noise
from qhl.records.averaged import Records
from qhl.records.averaging import average_shots
from qhl.records.shots import Shots


def estimate(
    data: Records | Shots, experiment: Experiment, noise: Noise | None = None, patches: int = 1
) -> Estimate:
    """Fit by the experiment's method. What was planted does not pass this function.

    Its tests are corrected for its being one of this many `patches` of a chip.
    """
    experiment, records = experiment.blinded(), average_shots(data, experiment)
    shots, added = data if isinstance(data, Shots) else None, list[str]()
    try:
        with single_threaded_blas():
            while True:
                found = fit_parts(experiment.setup(), shots, records, noise, patches)
                wanted = experiment.add_terms and found.suggested_terms
                if not wanted or len(added) == settings.MOST_ADDED:
                    break
                added.append(found.suggested_terms[0])
                varies = added[-1] in found.suggested_as_functions
                experiment = with_term(experiment, added[-1], varies=varies)
    finally:
        forget_patches()
    note = f"Added to the model: {', '.join(added)}. The data chose them, so their p is too small."
    return replace(found, experiment=experiment, notes=(note,) * bool(added) + found.notes)
