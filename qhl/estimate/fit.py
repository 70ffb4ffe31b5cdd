"""The one door to the estimators: data and an experiment in, an estimate with its posterior out."""

from dataclasses import replace

from qhl.dynamics.patches import forget_patches
from qhl.estimate import settings
from qhl.estimate.estimate import Estimate
from qhl.estimate.inference.misfit import with_term
from qhl.estimate.inference.warnings import PATTERN, assumed_polarity, bare_frequencies
from qhl.estimate.methods import check_scales
from qhl.estimate.parts import fit_parts
from qhl.estimate.voltages import fit_signal, in_lab_units, misnamed
from qhl.machine import single_threaded_blas
from qhl.model.experiment import Experiment
from qhl.model.noise import Noise
from qhl.records.averaged import Records
from qhl.records.averaging import Measured, average_shots
from qhl.records.counts import Counts
from qhl.records.settings import check_no_columns_needed, matched
from qhl.records.traces import Traces, average_traces, in_units_of_z, with_final_apart


def estimate(
    data: Measured, experiment: Experiment, noise: Noise | None = None, patches: int = 1
) -> Estimate:
    """Fit by the experiment's method. What was planted does not pass this function.

    Its tests are corrected for its being one of this many `patches` of a chip.
    """
    experiment, notes, added = experiment.blinded(), list[str](), list[str]()
    if isinstance(data, Records | Counts):
        data, experiment, notes = matched(data, experiment)  # type: ignore[type-var]
    else:
        check_no_columns_needed(experiment)
    try:
        with single_threaded_blas():
            while True:
                found = _fit(data, experiment, noise, patches)
                wanted = experiment.add_terms and found.suggested_terms
                if not wanted or len(added) == settings.MOST_ADDED:
                    break
                added.append(found.suggested_terms[0])
                varies = added[-1] in found.suggested_as_functions
                experiment = with_term(experiment, added[-1], varies=varies)
    finally:
        forget_patches()
    note = f"Added to the model: {', '.join(added)}. The data chose them, so their p is too small."
    doubts = (
        [*misnamed(data, fits=found.fits is not False and PATTERN not in found.warnings)]
        if isinstance(data, Records)
        else []
    )
    return replace(
        found,
        experiment=experiment,
        notes=(*[note] * bool(added), *notes, *found.notes),
        warnings=(*doubts, *bare_frequencies(experiment), *found.warnings),
    )


def _fit(data: Measured, experiment: Experiment, noise: Noise | None, patches: int) -> Estimate:
    setup = experiment.setup()
    if isinstance(data, Traces):
        data, gain, offset, assumed = in_units_of_z(with_final_apart(data, setup), setup)
        setup = replace(setup, final="weak" if data.final is None else "projective")
        records = average_traces(data, setup)
    else:
        setup = replace(setup, mode="projective") if isinstance(data, Counts) else setup
        records = average_shots(data, experiment)
    check_scales(setup, records.time)
    if records.signal:
        return fit_signal(
            lambda own, rows, loose: fit_parts(own, rows, rows, loose, 1), setup, records
        )
    found = fit_parts(setup, data, records, noise, patches)
    if not isinstance(data, Traces):
        return found
    found = in_lab_units(found, gain, offset, ("gain", "weak_gain"))
    return replace(found, warnings=(*map(assumed_polarity, assumed), *found.warnings))
