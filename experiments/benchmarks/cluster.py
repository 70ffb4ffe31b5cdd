"""What more workers gain, and what limits that."""

import multiprocessing
import pickle
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from distributed import Client, LocalCluster

import qhl
from experiments.benchmarks.measures import timed
from experiments.benchmarks.scale import averaged, chain
from experiments.paper.chain import blind_chain
from qhl.estimate.likelihood.observations import observe
from qhl.estimate.likelihood.record_model import record_model
from qhl.estimate.likelihood.records import record_likelihood
from qhl.estimate.likelihood.shots import shot_likelihood
from qhl.estimate.unknowns import make_unknowns
from qhl.machine import single_threaded_blas, using

SMALL = blind_chain(6, duration=3.5, steps=35, gamma=0.6, shots=3000, backend="model")


class Meter(Executor):
    """Runs each task here, and adds up its time and what would have crossed the network."""

    tasks, moved, working, metering = 0, 0, 0.0, 0.0

    def submit(self, work: Any, /, *arguments: Any) -> Future:
        answer, seconds = timed(work, *arguments)
        start = time.perf_counter()
        self.moved += len(pickle.dumps((work, arguments))) + len(pickle.dumps(answer))
        self.metering += time.perf_counter() - start
        self.tasks, self.working = self.tasks + 1, self.working + seconds
        future: Future = Future()
        future.set_result(answer)
        return future


def metered(job: Callable[[], Any]) -> str:
    with using(meter := Meter()), single_threaded_blas():
        seconds = timed(job)[1] - meter.metering
    return (
        f"{seconds:.1f} s, {1 - meter.working / seconds:.0%} of it outside {meter.tasks} tasks, "
        f"{meter.moved / 1e6:.0f} MB moved"
    )


def iterations() -> dict[str, Callable[[], Any]]:
    shots = qhl.simulate(SMALL)
    seen = observe(qhl.average_shots(shots, SMALL), SMALL)
    trajectory = shot_likelihood(make_unknowns(SMALL.setup(), seen), shots)
    seen = observe(averaged(chain(30)), chain(30))
    records = record_likelihood(record_model(make_unknowns(chain(30).setup(), seen), seen))
    point = np.full(records.unknowns.size, 0.7)
    patched = replace(records, model=records.model.adapted(point, records.stderr))
    return {
        "trajectory, n = 6, 108,000 shots": lambda: trajectory.quadratic(
            np.full(trajectory.unknowns.size, 0.7)
        ),
        "smooth, n = 30": lambda: replace(patched).quadratic(point),
        "Aer, n = 6, 36 × 20 shots": lambda: qhl.simulate(SMALL, backend="aer", shots=20),
    }


def workers() -> None:
    """one Gauss-Newton iteration, or one batch on Aer: two workers over one, in four rounds"""
    jobs, spawn = iterations(), multiprocessing.get_context("spawn")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with ExitStack() as stack:
        # Plain processes show what this machine's second core is worth. They start first, since
        # Dask changes the memory allocator's settings for every process that starts after it.
        pools = [stack.enter_context(ProcessPoolExecutor(count, spawn)) for count in (1, 2)]
        for pool in pools:
            list(pool.map(time.sleep, [1, 1]))
        client = stack.enter_context(Client(stack.enter_context(LocalCluster(2, **options))))
        addresses = list(client.nthreads())
        dask = [client.get_executor(pure=False, workers=addresses[:count]) for count in (1, 2)]
        for name, job in jobs.items():
            rounds = [[_timed_on(executor, job) for executor in dask + pools] for _ in range(5)]
            seconds = np.transpose(rounds[1:])  # the first loads the kernels
            print(f"  {name}: {metered(job)}")
            for kind, (one, two) in (("Dask", seconds[:2]), ("process pool", seconds[2:])):
                low, middle, high = np.quantile(one / two, [0, 0.5, 1])
                print(
                    f"    {kind}: one takes {np.median(one):.2f} s, speed-up {middle:.2f} "
                    f"({low:.2f} to {high:.2f})"
                )


def _timed_on(executor: Executor, job: Callable[[], Any]) -> float:
    with using(executor), single_threaded_blas():  # as inside a fit
        return timed(job)[1]


def whole_fits() -> None:
    """how much of a whole fit an executor gets"""
    for name, made in (("trajectory, n = 6", SMALL), ("smooth, n = 100", chain(100))):
        data = qhl.simulate(made) if made is SMALL else averaged(made)
        print(f"  {name}:", metered(lambda: qhl.fit(data, made)), flush=True)  # noqa: B023


BENCHMARKS = (workers, whole_fits)
