"""The choice between the estimators, and what each of them refuses."""

import numpy as np

from qhl.dynamics.channels import experiment_channels
from qhl.dynamics.patches import MAX_ROWS, built
from qhl.dynamics.truncation import make_ladder
from qhl.errors import InputError
from qhl.estimate import settings
from qhl.estimate.local.series import filter_window
from qhl.estimate.local.steps import check_visible
from qhl.machine import require_memory
from qhl.model.ensembles import random_probes
from qhl.model.measurement import step_strengths
from qhl.model.noise import vague_noise
from qhl.model.setup import Setup


def choose_method(setup: Setup, shots: int | None) -> tuple[str, str]:
    """The method for this many single shots, or for averaged records, and why if it is smooth."""
    if setup.method not in (None, "trajectory"):
        return str(setup.method), ""
    check = obstacle if setup.method else reluctance
    reason = "the data has no single shots" if shots is None else check(setup, shots)
    if reason is None:
        return "trajectory", ""
    if setup.method:
        raise InputError(f"run.method: trajectory cannot be used, because {reason}; use smooth")
    return "smooth", f"Chose smooth over trajectory, because {reason}."


def obstacle(setup: Setup, shots: int) -> str | None:
    """Why trajectory cannot fit that many shots of the setup, if it cannot."""
    if setup.mode == "projective":
        return "in projective mode a shot has no history to follow"
    if setup.evolution == "continuous":
        return "it follows discrete weak measurements, and the evolution is continuous"
    if not (step_strengths(setup)[:-1] > 0).any() and setup.step_count > 1:
        return "no qubit is monitored"
    limit = settings.MOST_NOISY_QUBITS if setup.learns_noise else settings.MOST_PURE_QUBITS
    if setup.qubits > limit:
        return f"it reaches {limit} qubits {'with' if setup.learns_noise else 'without'} noise"
    functions = len(setup.varying_terms) + len(setup.learn_rates)
    noise = vague_noise(setup, 1.0).levels if setup.learns_noise else ()
    constants = len(setup.constant_terms) + len(setup.parameters) + len(noise)
    needed = settings.SHOTS_PER_UNKNOWN * (
        functions * min(setup.step_count, settings.NODES) + constants
    )
    if shots < needed:
        return f"its error bars need at least {needed:,} shots here"
    return None


def reluctance(setup: Setup, shots: int) -> str | None:
    """Why trajectory should not be the default, if it should not."""
    if reason := obstacle(setup, shots):
        return reason
    qubits, noisy = setup.qubits, setup.learns_noise
    sweeps = len(setup.terms) * (1 + (setup.evolution == "trotter2"))
    sweeps += len(setup.rotations[0]) if setup.errors else 0
    rows = 4**qubits * (sweeps / 2 + 4 * qubits) if noisy else 2 ** (qubits + 1) * (sweeps + qubits)
    searched = min(8 * shots, 33_000)  # the search passes often over a share of the shots
    if rows * setup.step_count * (shots + searched) > settings.MOST_WORK:
        return "at this size it would take long; ask for the method trajectory to get it anyway"
    return None


def check_fit_is_possible(setup: Setup, probes: int, shots: int) -> None:
    """Refuse now what the fit would refuse after the shots are spent."""
    check_something_unknown(setup)
    rows = probes * setup.step_count * setup.qubits
    require_memory(200 * rows, "the records", "use fewer probes or time.steps")
    reads = np.count_nonzero(step_strengths(setup), axis=0)
    if not reads.any():
        raise InputError('measurement: with gamma = 0 and final = "weak" nothing is measured')
    method, _ = choose_method(setup, probes * shots)
    if method == "trajectory":
        return
    if method == "local":
        filter_window(setup.local, setup.step_count + 1)
        check_visible(setup, np.flatnonzero(reads > 1).tolist())
    channels = experiment_channels(setup, vague_noise(setup, 1.0) if setup.learns_noise else None)
    observables = tuple(f"Z{qubit}" for qubit in np.flatnonzero(reads))
    ladder = make_ladder(channels, observables, random_probes(setup.qubits, 1, 0))
    if not ladder.always_exact and not ladder.affords(ladder.smallest, MAX_ROWS // 4):
        built(ladder.patches(None)[0])
    if method == "smooth" and setup.evolution != "continuous":  # dense ones are binned
        each = min(setup.step_count, settings.NODES)
        # With patches, a record depends on a few dozen terms however many there are.
        width = each * min(len(setup.varying_terms), 60)
        together = rows if ladder.always_exact else rows // len(observables)
        size = 8 * 3 * width * (together + 3 * each * len(setup.varying_terms))
        require_memory(size, "the fit", 'use fewer probes or time.steps, or the method "local"')


def check_something_unknown(setup: Setup) -> None:
    if not setup.unknown_terms and not setup.learn_rates:
        raise InputError(
            "learn: there is nothing to learn; list terms in [hamiltonian], learn.terms or "
            "learn.constant"
        )
