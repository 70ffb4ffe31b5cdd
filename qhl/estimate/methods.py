"""The choice between the estimators, and what each of them refuses."""

from dataclasses import replace

import numpy as np

from qhl.dynamics.channels import experiment_channels
from qhl.dynamics.patches import MAX_ROWS, built
from qhl.dynamics.truncation import make_ladder
from qhl.dynamics.windows import make_windows
from qhl.errors import InputError
from qhl.estimate import settings
from qhl.estimate.local.series import filter_window
from qhl.estimate.local.steps import check_visible
from qhl.machine import require_memory
from qhl.model.arrays import Floats
from qhl.model.ensembles import random_probes
from qhl.model.measurement import step_strengths
from qhl.model.noise import Noise, vague_noise
from qhl.model.parts import Qubits, connected_parts, coupling_graph, restricted
from qhl.model.setup import Setup
from qhl.model.terms import support


def choose_method(setup: Setup, shots: int | None, *, traces: bool = False) -> tuple[str, str]:
    """The method for this many single shots, or for averaged records, and why if it is smooth."""
    if setup.method not in (None, "trajectory"):
        return str(setup.method), ""
    check = _obstacle_to_traces if traces else obstacle if setup.method else reluctance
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
    if not is_exact(setup):
        degree = max(degree for _, degree in coupling_graph(setup).degree)
        if degree + 1 >= settings.WINDOW_SIZES[-1]:
            noise = "with" if setup.learns_noise else "without"
            return (
                f"it reaches {_exact_limit(setup)} qubits {noise} noise, and more only if none is "
                f"coupled to over {settings.WINDOW_SIZES[-1] - 2} others"
            )
    functions = len(setup.varying_terms) + len(setup.learn_rates)
    levels = vague_noise(setup, 1.0).levels if setup.learns_noise else ()
    constants = len(setup.constant_terms) + len(setup.parameters) + len(levels)
    needed = settings.SHOTS_PER_UNKNOWN * (
        functions * min(setup.step_count, settings.NODES) + constants
    )
    if not is_exact(setup):  # each window has only its own unknowns
        needed = needed * settings.WINDOW_SIZES[1] // setup.qubits
    if shots < needed:
        return f"its error bars need at least {needed:,} shots here"
    return None


def _obstacle_to_traces(setup: Setup, shots: int) -> str | None:
    if setup.qubits > settings.MOST_NOISY_QUBITS:
        return f"it follows the traces of up to {settings.MOST_NOISY_QUBITS} coupled qubits"
    return obstacle(replace(setup, evolution="trotter1"), shots)


def reluctance(setup: Setup, shots: int) -> str | None:
    """Why trajectory should not be the default, if it should not."""
    if reason := obstacle(setup, shots):
        return reason
    if uses_windows(setup, shots):
        if window_work(setup, shots, window_sizes(setup)[1]) <= settings.MOST_WINDOW_WORK:
            return None
    elif _exact_work(setup, shots) <= settings.MOST_WORK:
        return None
    return "at this size it would take long; ask for the method trajectory to get it anyway"


def is_exact(setup: Setup) -> bool:
    """Whether one filter can hold all qubits."""
    return setup.qubits <= _exact_limit(setup)


def uses_windows(setup: Setup, shots: int) -> bool:
    """Where one filter cannot hold all qubits, or by default where it would be slow."""
    if not is_exact(setup):
        return True
    if setup.method or _exact_work(setup, shots) <= settings.MOST_WORK:
        return False
    sizes = window_sizes(setup)
    return len(sizes) > 1 and window_work(setup, shots, sizes[1]) < _exact_work(setup, shots)


def window_sizes(setup: Setup) -> list[int]:
    """The first, and those that exceed every qubit with its neighbors."""
    least, *others = settings.WINDOW_SIZES
    degree = max(degree for _, degree in coupling_graph(setup).degree)
    return [least, *(size for size in others if size > degree + 1)]


def window_work(setup: Setup, shots: int, size: int) -> float:
    """In the measure of `_exact_work`, which counts some eight passes where this has two."""
    windows = make_windows(coupling_graph(setup), size)
    each = _sweeps(setup) / setup.qubits / 2 + 4
    rows = sum(4.0 ** len(window.qubits) * each * len(window.qubits) for window in windows)
    return rows * setup.step_count * shots / 4


def _exact_limit(setup: Setup) -> int:
    return settings.MOST_NOISY_QUBITS if setup.learns_noise else settings.MOST_PURE_QUBITS


def _sweeps(setup: Setup) -> int:
    sweeps = len(setup.terms) * (1 + (setup.evolution == "trotter2"))
    return sweeps + (len(setup.rotations[0]) if setup.errors else 0)


def _exact_work(setup: Setup, shots: int) -> float:
    qubits, sweeps = setup.qubits, _sweeps(setup)
    rows = 2 ** (qubits + 1) * (sweeps + qubits)
    rows = 4**qubits * (sweeps // 2 + 4 * qubits) if setup.learns_noise else rows
    searched = min(8 * shots, 33_000)  # the search passes often over a share of the shots
    return rows * setup.step_count * (shots + searched)


def fitted_parts(setup: Setup, noise: Noise | None = None) -> list[Qubits]:
    """The sets of qubits that are fitted apart. A small system stays whole, so that every coupling
    is searched for. A ZZ that acts during the readout joins its qubits."""
    if setup.qubits <= settings.ALL_PAIRS_QUBITS or setup.method == "local":
        return [tuple(range(setup.qubits))]
    levels = noise.levels if noise else ()
    return connected_parts(setup, (support(c.pauli) for c in levels if c.kind == "readout_zz"))


def check_fit_is_possible(setup: Setup, probes: int, shots: int) -> None:
    """Refuse now what the fit would refuse after the shots are spent."""
    check_something_unknown(setup)
    check_scales(setup, setup.record_times)
    rows = probes * setup.step_count * setup.qubits
    require_memory(200 * rows, "the records", "use fewer probes or time.steps")
    reads = np.count_nonzero(step_strengths(setup), axis=0)
    if not reads.any():
        raise InputError('measurement: with gamma = 0 and final = "weak" nothing is measured')
    for qubits in fitted_parts(setup):
        if reads[list(qubits)].any():
            _check_part(restricted(setup, qubits), probes, shots)


def _check_part(setup: Setup, probes: int, shots: int) -> None:
    rows = probes * setup.step_count * setup.qubits
    reads = np.count_nonzero(step_strengths(setup), axis=0)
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


def check_scales(setup: Setup, times: Floats) -> None:
    """Refuse times and programmed coefficients that cannot be in the same unit."""
    if not setup.hamiltonian or (end := float(times.max())) == 0:
        return
    advice = "so their units cannot match; time.unit and a unit in the table's header convert them"
    advice += f" (check {', '.join(setup.swept)} too)" * bool(setup.swept)
    if setup.duration and end < setup.duration / 500:
        raise InputError(
            f"time.duration: is {setup.duration:g}, but the data ends at t = {end:g}, {advice}"
        )
    stepwise = setup.evolution != "continuous"
    at = setup.midpoints if stepwise else (np.arange(256) + 0.5) / 256 * end
    sizes = dict(zip(setup.terms, np.abs(setup.applied(setup.terms, at)).mean(axis=1), strict=True))
    spacing = setup.dt if stepwise else float(np.median(np.diff(np.union1d(times, 0))))
    programmed = [size for size in sizes.values() if size]
    if programmed and min(programmed) * spacing > settings.ALIASED:
        raise InputError(
            f"hamiltonian: its smallest term turns by {min(programmed) * spacing:.3g} radians "
            f"from one record to the next, {advice}. If they do match, write the terms in the "
            "frame that the records were taken in"
        )
    # Small terms may well be meant where others are to be found.
    all_programmed = all(sizes[term] for term in setup.unknown_terms) and not setup.learn_rates
    phase = max(programmed, default=np.inf) * end
    if all_programmed and phase < settings.UNMOVED and not stepwise:
        raise InputError(
            f"hamiltonian: its largest term turns by only {phase:.2g} radians by t = {end:g}, "
            f"{advice}"
        )


def check_something_unknown(setup: Setup) -> None:
    if not setup.unknown_terms and not setup.learn_rates:
        raise InputError(
            "learn: there is nothing to learn; list terms in [hamiltonian], learn.terms or "
            "learn.constant"
        )
