"""An experiment's own step as text. Only one that has such a step loads Qiskit."""

from dataclasses import replace
from typing import Any

from qhl.errors import located
from qhl.model.experiment import Experiment


def with_step_text(experiment: Experiment, stored: Any = None) -> Experiment:
    """With its own step, and any intended one, as OpenQASM 3. See `gates.own_step.as_text`."""
    if experiment.step is None:
        return experiment
    from qhl.circuits.steps import own_step
    from qhl.gates.own_step import as_text

    step, intent = as_text(own_step(experiment), stored), experiment.intent
    if experiment.errors and intent is not None:
        with located("time.intent"):
            intent = as_text(own_step(experiment)._replace(step=intent))
    return replace(experiment, step=step, intent=intent)
