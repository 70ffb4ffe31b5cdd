"""Error bars on the reserved problems, which played no part in development."""

import multiprocessing
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize

import qhl
from experiments.benchmarks import scoring
from experiments.benchmarks.measures import rms
from experiments.benchmarks.problems import RESERVED_SEEDS
from qhl.estimate import settings as thresholds

PROBLEMS = 250
DEFAULTS = {
    name: value for name, value in vars(thresholds).items() if name.isupper() and np.isscalar(value)
}
# In the screening, each fit has this share of the settings halved or doubled.
CHANGED_SHARE = 0.25
FITS_SCREENED, SUSPECTS, FITS_ALONE = 240, 3, 40
FITS_OF_PRIOR = 20
PRIOR = (
    "SHORTEST",
    "LONGEST",
    "FAINTEST",
    "USUAL",
    "FADING",
    "PULSE_ODDS",
    "JUMP_ODDS",
    "RISE_ODDS",
    "FEATURE_FREEDOM",
)

Change = tuple[str, float]


def on_all_cores(work: Callable[[Any], Any], tasks: Iterable[Any]) -> list[Any]:
    os.environ["QHL_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(work, tasks))


def score_with(task: tuple[tuple[int, str], list[Change]]) -> scoring.Score:
    fit, changes = task
    vars(thresholds).update(DEFAULTS)
    for name, factor in changes:
        setattr(thresholds, name, type(DEFAULTS[name])(DEFAULTS[name] * factor))
    try:
        return scoring.score(*fit)
    except qhl.InputError:  # a changed limit may refuse the problem
        if not changes:
            raise
        return {"terms": []}


@cache
def plain_scores() -> dict[tuple[int, str], scoring.Score]:
    fits = scoring.fits_of(range(RESERVED_SEEDS, RESERVED_SEEDS + PROBLEMS))
    return dict(zip(fits, on_all_cores(score_with, [(fit, []) for fit in fits]), strict=True))


def bands() -> None:
    """250 reserved problems; beside another release's scores, if QHL_OTHER_SCORES names them"""
    for method in ("smooth", "trajectory"):
        scores = [score for score in plain_scores().values() if score["method"] == method]
        lines = scoring.summary(scores)
        if file := os.environ.get("QHL_OTHER_SCORES"):
            others = [score for score in scoring.read_scores(file) if score["method"] == method]
            lines += [scoring.compared(scores, others), "the other release:"]
            lines += scoring.summary(others)
        print(f"  {method}", *lines, sep="\n    ", flush=True)


def moved(tasks: list[tuple[tuple[int, str], list[Change]]], scores: list[Any]) -> float:
    """Points of coverage, against the same fits with nothing changed."""
    before = scoring.terms_of(plain_scores()[fit] for fit, _ in tasks)
    return 100 * (scoring.coverage(scoring.terms_of(scores)) - scoring.coverage(before))


def prior() -> None:
    """points of coverage that each setting of the prior moves alone, halved and doubled"""
    for name in PRIOR:
        shifts = []
        for factor in (0.5, 2.0):
            tasks = [(fit, [(name, factor)]) for fit in list(plain_scores())[:FITS_OF_PRIOR]]
            shifts.append(moved(tasks, on_all_cores(score_with, tasks)))
        print(f"  {name}: {shifts[0]:+.1f}, {shifts[1]:+.1f}", flush=True)


def settings() -> None:
    """points of coverage that halving or doubling a setting moves: all screened, the worst alone"""
    plain, random = plain_scores(), np.random.default_rng(0)
    changes = [(name, factor) for name in DEFAULTS for factor in (0.5, 2.0)]

    def drawn() -> list[Change]:
        picked = [name for name in DEFAULTS if random.random() < CHANGED_SHARE]
        return [(name, float(random.choice([0.5, 2.0]))) for name in picked]

    tasks = [(fit, drawn()) for fit in list(plain)[:FITS_SCREENED]]
    scores, effects = on_all_cores(score_with, tasks), {}
    for change in changes:
        own = [index for index, (_, made) in enumerate(tasks) if change in made]
        effects[change] = moved([tasks[i] for i in own], [scores[i] for i in own])
    print(
        f"  {len(DEFAULTS)} settings, a quarter changed at once: {moved(tasks, scores):+.1f} in "
        f"all; by setting {min(effects.values()):+.1f} to {max(effects.values()):+.1f}",
        flush=True,
    )
    for change in sorted(effects, key=lambda change: -abs(effects[change]))[:SUSPECTS]:
        alone = [(fit, [change]) for fit in list(plain)[:FITS_ALONE]]
        print(
            f"  {change[0]} × {change[1]:g}: {effects[change]:+.1f} screened, "
            f"{moved(alone, on_all_cores(score_with, alone)):+.1f} alone",
            flush=True,
        )


def filtered_step() -> None:
    """a time constant and a delay from 120 records of 2,000 shots, beside SciPy; 50 seeds"""
    time, truth, starts = np.arange(1.0, 61), np.array([6.0, 12.3]), {"tau": 3.0, "delay": 10.0}
    made = qhl.Experiment(
        1, {"Z0": "0.157*(1 - exp(-max(t - delay, 0)/tau))"}, parameters=starts,
        evolution="continuous", mode="projective",
    )  # fmt: skip

    def closed_form(_: Any, tau: float, delay: float) -> np.ndarray:
        since = np.clip(time - delay, 0, None)
        phase = 0.314 * (since - tau * (1 - np.exp(-since / tau)))
        return np.concatenate([np.cos(phase), np.sin(phase)])

    table = {"probe": "X0+", "qubit": 0, "time": np.tile(time, 2), "shots": 2000}
    table["basis"] = ["X"] * 60 + ["Y"] * 60
    exact, ours, direct = closed_form(None, *truth), [], []
    for seed in range(RESERVED_SEEDS, RESERVED_SEEDS + 50):
        z = np.random.default_rng(seed).binomial(2000, (1 + exact) / 2) / 1000 - 1
        found = qhl.fit(table | {"z": z}, made).parameters
        ours.append([(found[name].value, found[name].stderr) for name in starts])
        # SciPy gets the true values to start from, and the true variances.
        sigma = np.sqrt(np.maximum(1 - exact**2, 2e-3) / 2000)
        direct.append(optimize.curve_fit(closed_form, None, z, truth, sigma)[0])
    values, stderr = np.moveaxis(ours, 2, 0)
    for index, name in enumerate(starts):
        error, theirs = values[:, index] - truth[index], np.array(direct)[:, index] - truth[index]
        print(
            f"  {name}: rms error {rms(error):.4f}, {rms(error) / rms(theirs):.2f} of SciPy's; "
            f"{np.sum(np.abs(error) < 1.96 * stderr[:, index])} of 50 intervals hold"
        )


BENCHMARKS = (bands, settings, prior, filtered_step)
