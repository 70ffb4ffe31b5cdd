"""The work on one window, which builds its own filter from what its task holds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qhl.dynamics.filtering import Pass, build_filter, draw_shots, follow_shots, prepare_pass
from qhl.dynamics.windows import Cutout
from qhl.estimate.likelihood.innovations import tally_innovations
from qhl.estimate.likelihood.mixtures import (
    leakage_ratios,
    likeliest_size,
    scatter_ratios,
    score_at_zero,
)
from qhl.estimate.likelihood.shots import predicted_outcomes, shot_blocks
from qhl.machine import summed
from qhl.model.arrays import Flags, Floats, Integers
from qhl.records.shots import Shots


class Task(NamedTuple):
    """All in the window's own numbers. `columns` are the unknowns that the `slopes` are by."""

    cutout: Cutout
    shots: Shots
    amounts: Floats
    readouts: Mapping[str, Floats]
    measured: Flags
    blur: float
    slopes: tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array] | None
    columns: Integers


class MixtureTask(NamedTuple):
    """Adding a qubit's part of `raised` to the `plain` amounts detunes it by its entry of `steps`.
    An ancilla can leak at the reads that are `weak`. `sloped` gives the model's own scores."""

    plain: Task
    raised: Floats
    steps: Floats
    weak: Flags
    sloped: Task


def _prepared(task: Task) -> Pass | None:
    """None if there is no outcome to score."""
    setup, centers, channels, schedule, _ = task.cutout
    if not task.measured[:, centers].any():
        return None
    plan = build_filter(setup, channels, schedule, task.shots.probes, mixed=True)
    return prepare_pass(
        plan, task.amounts, task.readouts, task.measured, slopes=task.slopes, blur=task.blur,
        scored=centers,
    )  # fmt: skip


def log_likelihood(task: Task) -> float:
    run = _prepared(task)
    return (
        sum(follow_shots(run, *b[:2])[0].sum() for b in shot_blocks(task.shots.packed))
        if run
        else 0.0
    )


def score_sums(groups: int, task: Task) -> tuple[float, Floats, Floats, Floats]:
    """The log-likelihood, score, outer products, and each group's score about their mean."""
    run, count, total, done = _prepared(task), len(task.columns), 0.0, 0
    products, grouped = np.zeros((count, count)), np.zeros((max(groups, 1), count))
    for block in shot_blocks(task.shots.packed) if run else ():
        assert run is not None
        logs, _, scores = follow_shots(run, block.probe, block.packed)
        total, scores = total + logs.sum(), scores.astype(float)
        products += scores.T @ scores
        shot = np.arange(len(scores))
        place, shape = ((done + shot) % len(grouped), shot), (len(grouped), len(shot))
        grouped += sparse.csr_array((np.ones(len(shot)), place), shape=shape) @ scores
        done += len(shot)
    return total, grouped.sum(axis=0), products, (grouped - grouped.mean(axis=0))[:groups]


def drawn_score_sums(count: int, task: Task) -> tuple[float, Floats, Floats, Floats]:
    run, random = _prepared(task), np.random.default_rng(0)
    probes = range(len(task.shots.probes)) if run else ()
    drawn = tuple(draw_shots(run, p, count, task.measured.size, random) for p in probes if run)
    return score_sums(0, task._replace(shots=replace(task.shots, packed=drawn)))


def tallies(task: Task) -> tuple[float, Floats, Floats]:
    """The log-likelihood; the first four of `Innovations` by probe; and the last two pooled."""
    run, (steps, qubits), total = _prepared(task), task.measured.shape, 0.0
    assert run is not None
    by_probe, lagged = np.zeros((4, len(task.shots.probes), steps, qubits)), []
    for probe, packed, _ in shot_blocks(task.shots.packed):
        logs, outcomes, means = predicted_outcomes(run, task.measured, probe, packed)
        tally, total = tally_innovations(outcomes, means), total + logs.sum()
        by_probe[:, probe] += tally[:4]
        lagged.append(tally[4:])
    return total, by_probe, np.array(summed(lagged))


def mixture_sums(task: MixtureTask) -> tuple[Floats, Floats, Floats]:
    """The score and information of `likelihood.mixtures` for the centers' effects; and as columns,
    its `coupling`, its `weighted_coupling` and its `model_score`."""
    plain, (_, centers, channels, schedule, _) = task.plain, task.plain.cutout
    run, sloped = _prepared(plain), _prepared(task.sloped)
    assert run is not None and sloped is not None
    owner = np.array([channel.qubit for channel in channels])[schedule.channel]
    shifts = (sign * task.raised * (owner == center) for center in centers for sign in (1, -1))
    sides = [_prepared(plain._replace(amounts=plain.amounts + shift)) for shift in shifts]
    blocks, ratios, own = shot_blocks(plain.shots.packed), [], list(centers)
    for probe, packed, _ in blocks:
        logs, outcomes, means = predicted_outcomes(run, plain.measured, probe, packed)
        others = np.array([follow_shots(side, probe, packed)[0] for side in sides if side])
        leaks = leakage_ratios(outcomes[..., own], means[..., own], task.weak[:, own])
        ratios.append(np.hstack([scatter_ratios(others - logs, task.steps[own]), leaks]))
    sizes = np.array([likeliest_size(column) for column in np.concatenate(ratios).T])
    scores = [own / (1 + sizes * own) for own in ratios]
    leaking, columns = np.arange(len(sizes)) >= len(centers), []
    for (probe, packed, _), ratio, score in zip(blocks, ratios, scores, strict=True):
        weights = 1 / np.prod(1 + leaking * sizes * ratio, axis=1)
        weighted = score * weights[:, None]
        shares = np.column_stack([score, weighted, weights + weighted @ (leaking * sizes)])
        columns.append(follow_shots(sloped, probe, packed)[2].T @ shares)
    return *score_at_zero(scores, sizes), np.sum(columns, axis=0)
