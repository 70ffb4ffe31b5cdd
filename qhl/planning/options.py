"""Ways to spend the same QPU time: weak or projective, with other steps and rates."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qhl.model.experiment import Experiment
from qhl.model.noise import Noise
from qhl.planning.forecast import forecast_errors

# A forecast from sampled shots scatters by a few percent, so a smaller gain is no reason to move.
_WORTHWHILE = 0.96
# Fewer steps show no shape, and more have no spline node of their own.
_FEWEST_STEPS, _MOST_STEPS = 4, 100
# Γ·dt past which the signs of the terms would fade from the data.
_STRONGEST = 0.7

# The experiment with the shots that the time allows, and the noise of its own circuits.
Afford = Callable[[Experiment], tuple[Experiment, Noise]]


class Option(NamedTuple):
    """`shots` are per probe, or in projective mode per probe and time. `error` is the forecast's
    rms over the terms."""

    mode: str
    steps: int
    duration: float
    gamma: float
    shots: int
    error: float


def best_options(
    experiment: Experiment, probes: tuple[str, ...], method: str, afford: Afford
) -> tuple[Option, ...]:
    """For each mode and each number of steps tried, the best rate. The least error comes first.

    Each mode climbs by doubling and halving, from the experiment's own steps and rate. If nothing
    changes in time the step stays as it is, and more steps make a longer window. Otherwise the
    window stays, and steps only grow finer, since a forecast knows of no feature that it may miss.
    """
    tried: dict[tuple[str, int, float], Option] = {}
    monitored = experiment.monitoring > 0 if experiment.monitoring.any() else True
    duration, steady = experiment.record_times[-1], _is_steady(experiment)

    def window(steps: int) -> float:
        return float(steps * experiment.dt if steady else duration)

    def option(mode: str, steps: int, gamma: float) -> Option:
        if (key := (mode, steps, gamma := float(f"{gamma:.2g}"))) not in tried:
            rates = np.full(experiment.qubits, gamma) * monitored
            trial, noise = afford(
                replace(experiment, mode=mode, steps=steps, duration=window(steps), gamma=rates)
            )
            errors = forecast_errors(trial, probes, method if mode == "weak" else "smooth", noise)
            terms = [min(errors[term], 1 / duration) for term in trial.unknown_terms]
            error = float(np.sqrt(np.mean(np.square(terms or list(errors.values())))))
            tried[key] = Option(mode, steps, window(steps), gamma, trial.shots, error)
        return tried[key]

    def climbed(best: Option, moves: list[tuple[float, float]]) -> Option:
        for more_steps, more_gamma in moves:
            while True:
                steps, gamma = round(best.steps * more_steps), best.gamma * more_gamma
                fits = steps == best.steps or _FEWEST_STEPS <= steps <= _MOST_STEPS
                if not fits or gamma * window(steps) / steps > _STRONGEST:
                    break
                if not (found := option(best.mode, steps, gamma)).error < _WORTHWHILE * best.error:
                    break
                best = found
        return best

    stepping = [(2.0, 1.0), (0.5, 1.0)] if steady else [(2.0, 1.0)] * (experiment.step is None)
    climbed(option("projective", experiment.step_count, 0.0), stepping)
    own = option("weak", experiment.step_count, experiment.monitoring.max() or 2 / duration)
    climbed(own, [(1, 2), (1, 0.5), *stepping, (1, 2), (1, 0.5)])
    ranked = sorted(tried.values(), key=lambda entry: entry.error)
    return tuple(
        sorted({entry[:2]: entry for entry in reversed(ranked)}.values(), key=ranked.index)
    )


def _is_steady(experiment: Experiment) -> bool:
    step, parts = experiment.step, (value for part in experiment.acting for value in part.values())
    same_step = step is None or (isinstance(step, str) and "input" not in step)
    functions = experiment.varying_terms or experiment.learn_rates
    return same_step and not functions and all(isinstance(value, float | int) for value in parts)
