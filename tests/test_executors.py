import os
import signal
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from distributed import Client, LocalCluster

import qhl
from experiments.paper.chain import blind_chain, scaling_study
from qhl.files.experiment_file import experiment_text
from tests.helpers import blind

SMALL = blind({"X0": "1 + 0.2*t", "Y0 X1": 0.5}, 2, steps=6, shots=200, backend="aer")


class Counting(Executor):
    """Passes tasks on, and calls `event` just after the given number of them."""

    def __init__(self, inner, after=None, event=None):
        self.inner, self.after, self.event, self.tasks = inner, after, event, 0

    def submit(self, work, *arguments):
        future = self.inner.submit(work, *arguments)
        self.tasks += 1
        if self.tasks == self.after:
            self.event()
        return future


def test_a_dask_cluster_gives_the_same_result_though_a_worker_is_killed(command, tmp_path):
    expected = qhl.run(SMALL)
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))
        executor = Counting(
            client.get_executor(pure=False), 17, lambda: os.kill(victim, signal.SIGKILL)
        )
        assert np.array_equal(qhl.run(SMALL, executor=executor).values, expected.values)
        assert executor.tasks > 100
        assert victim not in client.run(os.getpid).values()
        (tmp_path / "e.toml").write_text(experiment_text(SMALL))
        flags = "--out", tmp_path / "run", "--scheduler", cluster.scheduler_address
        assert command("run", tmp_path / "e.toml", *flags)[0] == 0
    assert np.array_equal(qhl.fit(tmp_path / "run").values, expected.values)


def test_patches_bootstraps_and_sweeps_use_the_executor_and_ignore_its_size():
    chain = blind_chain(15, duration=0.3, steps=3, gamma=1, backend="model")
    study = scaling_study(2, 1e8, bootstrap=12)
    seeds = [replace(SMALL, backend="model", seed=seed) for seed in range(2)]
    for work in (
        lambda executor: qhl.run(chain, executor=executor).values,
        lambda executor: qhl.fit(qhl.paper_records(study), study, executor=executor).stderr,
        lambda executor: [result.values for result in qhl.sweep(seeds, executor=executor)],
    ):
        with ThreadPoolExecutor(3) as pool:
            counting = Counting(pool)
            assert np.array_equal(work(counting), work(None))
        assert counting.tasks >= 2


def test_a_sweep_names_what_cannot_reach_another_process():
    made = replace(SMALL, planted={"X0": lambda t: t})
    with ProcessPoolExecutor(1) as pool, pytest.raises(qhl.InputError, match="as an expression"):
        qhl.sweep([made], executor=pool)


def test_something_that_is_no_executor_is_named():
    with pytest.raises(qhl.InputError, match="get_executor"):
        qhl.run(SMALL, executor=object())
