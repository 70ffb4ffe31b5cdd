"""What a run would cost and how precise it would be."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

from qhl.circuits.compiler import choose_wiring
from qhl.circuits.costs import forecast_seconds, shots_per_job
from qhl.circuits.experiment import circuit_bodies
from qhl.circuits.physical import Wiring
from qhl.circuits.published import published_noise
from qhl.circuits.step_text import with_step_text
from qhl.errors import InputError, check_positive
from qhl.estimate.inference.warnings import missed_pulses
from qhl.estimate.methods import check_fit_is_possible, choose_method, obstacle
from qhl.files.disk import StrPath
from qhl.files.resuming import split_shots
from qhl.machine import single_threaded_blas
from qhl.model.experiment import Experiment, check_runnable
from qhl.model.graphs import interaction_degree, neighborhood_graph
from qhl.model.noise import Noise
from qhl.planning.forecast import forecast_errors, forecast_parts, recommend
from qhl.planning.guarantees import paper_guarantee
from qhl.planning.options import Afford, Option, best_options
from qhl.planning.probes import circuit_probes, with_probes
from qhl.records.expectations import foreseen_calibration, noise_prior
from qhl.report.plan import Plan
from qhl.workflow.devices import (
    circuits_of,
    compile_for,
    device_cautions,
    find_device,
    placement_text,
    run_costs,
)
from qhl.workflow.requests import as_experiment, in_file_of

# The forecast follows every record, so the paper's thousands of steps are past it.
_MAX_FORECAST_STEPS = 400
# The search for better steps is a dozen forecasts from noisy shots, each of seconds up to here.
_MAX_OPTION_QUBITS = 5


def plan(
    experiment: Experiment | StrPath,
    *,
    target: float | None = None,
    backend: str | None = None,
    shots: int | None = None,
    seed: int | None = None,
    corrected: bool = True,
    service: Any = None,
) -> Plan:
    """Say what a run would cost and how precise it would be, without running it.

    Forecasts assume that the device applies what is programmed, plus what is planted.

    Args:
        experiment: An Experiment, or the path of its file.
        target: The wanted rms error of every coefficient. By default 0.03/duration.
        backend, shots, seed: These override the experiment's.
        corrected: False gives the paper's bound as printed.
        service: A QiskitRuntimeService, in place of the saved account.

    Returns:
        The `cost`, the `forecasts` and a `recommendation`; print it to see them.

    Example:
        >>> experiment = qhl.Experiment(1, {"X0": 1.0}, duration=2, steps=8, gamma=0.6)
        >>> qhl.plan(experiment).forecasts["trajectory"]["X0"] < 0.1
        True
    """
    chosen = as_experiment(experiment, backend=backend, shots=shots, seed=seed)
    with in_file_of(experiment):
        check_runnable(chosen)
        chosen = with_probes(with_step_text(chosen))
        probes, terms, notes = circuit_probes(chosen), chosen.unknown_terms, []
        check_fit_is_possible(chosen.setup(), len(probes), chosen.shots)
    duration = chosen.record_times[-1]
    target = float(f"{0.03 / duration:.2g}") if target is None else check_positive(target, "target")
    cost, afford = _cost(chosen, len(probes)), None
    if chosen.device.tile and not chosen.on_device:
        raise InputError("device.tile: needs the backend fake_<device> or ibm_<device>")
    if chosen.on_device:
        compiled = compile_for(chosen, find_device(chosen, service))
        cost |= run_costs(compiled, split_shots(chosen.shots, shots_per_job(compiled)))
        afford = _at_equal_time(chosen, compiled.patches[len(compiled.patches) // 2])
        notes += [placement_text(compiled), *device_cautions(compiled, cost)]
    noise = afford(chosen)[1] if afford else None
    options: tuple[Option, ...] = ()
    methods = ["projective"]
    if chosen.mode == "weak":
        reasons = [obstacle(part, 10**9) for part in forecast_parts(chosen).values()]
        reason = reasons[0] if all(reasons) else None
        methods = ["smooth", *["trajectory"] * (reason is None), "projective"]
        notes += [f"No forecast for trajectory, because {reason}."] * (reason is not None)
    forecasts, advice, bound = {}, None, None
    with single_threaded_blas():
        if chosen.step_count > _MAX_FORECAST_STEPS:
            notes.append(f"No forecast, because there are more than {_MAX_FORECAST_STEPS} steps.")
        else:
            for method in methods:
                trial, own = chosen, noise
                if afford and method == "projective":
                    trial, own = afford(replace(chosen, mode="projective"))
                forecasts[method] = forecast_errors(trial, probes, method, own)
            largest = max(forecast_parts(chosen).values(), key=lambda part: part.qubits)
            best, _ = choose_method(largest, max(len(probes) * chosen.shots, 10_000))
            advice = recommend(
                chosen, probes, best if best in methods else methods[0], target, noise
            )
            if afford and chosen.qubits <= _MAX_OPTION_QUBITS and not chosen.device.tile:
                weak = replace(chosen, mode="weak", gamma=chosen.gamma or 1.0)
                best = (
                    "smooth" if obstacle(weak, 10**9) or chosen.method == "smooth" else "trajectory"
                )
                with suppress(InputError):  # the other mode may not fit on the chip
                    options = best_options(chosen, probes, best, afford)
        with suppress(InputError):  # the paper's estimator cannot see every term
            bound = (
                None
                if chosen.errors
                else paper_guarantee(
                    chosen, target * math.sqrt(len(terms) or 1), corrected=corrected
                )
            )
    notes += [note for note in missed_pulses(chosen) if note not in notes]
    if not chosen.hamiltonian and not chosen.errors and not chosen.planted:
        notes.append("Nothing is programmed, so the forecasts are for H = 0. A guess would help.")
    colors = {color for _, color in neighborhood_graph(terms).nodes(data="color")}
    degree = interaction_degree(
        chosen.terms + tuple(t for t in chosen.gate_terms if t not in chosen.terms)
    )
    return Plan(
        chosen, target, cost, forecasts, advice, degree, len(colors), bound, tuple(notes), options
    )


def _at_equal_time(experiment: Experiment, wiring: Wiring) -> Afford:
    """Each mode gets its own layout, and each variant the noise of its own circuits."""
    wirings = {experiment.mode: wiring}

    def price(variant: Experiment) -> tuple[float, Noise]:
        if variant.mode not in wirings:
            device = replace(variant.device, ancillas=None)
            wirings[variant.mode] = choose_wiring(replace(variant, device=device), wiring.chip)
        published = published_noise(variant, wirings[variant.mode])
        assert published.clock is not None
        return forecast_seconds(variant, wirings[variant.mode], published.clock), published

    seconds = experiment.shots * price(experiment)[0]

    def afford(variant: Experiment) -> tuple[Experiment, Noise]:
        each, published = price(variant)
        variant = replace(variant, shots=max(1, round(seconds / each)))
        foreseen, circuits = (
            foreseen_calibration(published, variant),
            circuits_of(wirings[variant.mode]),
        )
        return variant, noise_prior(published, foreseen, variant, circuits)

    return afford


def _cost(experiment: Experiment, probes: int) -> dict[str, float]:
    circuits = probes * (experiment.step_count if experiment.mode == "projective" else 1)
    cost: dict[str, float] = {
        "probes": probes // len(experiment.bases),
        "circuits": circuits,
        "shots in all": circuits * experiment.shots,
    }
    if experiment.evolution != "continuous" and experiment.step_count <= _MAX_FORECAST_STEPS:
        *_, longest = circuit_bodies(experiment)
        cost |= {"physical qubits": longest.num_qubits, "depth": longest.depth()}
    return cost
