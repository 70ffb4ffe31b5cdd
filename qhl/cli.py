"""The commands. Each imports what it needs when it runs, so that help answers at once."""

import gc
import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cyclopts import App, CycloptsError, Parameter

import qhl
from qhl.errors import InputError, QhlError
from qhl.progress import showing

if TYPE_CHECKING:
    from qhl.result import Result

app = App(
    name="qhl",
    help="Learn the time-dependent Hamiltonian that a quantum processor really ran.",
    version=lambda: qhl.__version__,
    default_parameter=Parameter(negative=()),
    result_action="return_value",
    suppress_keyboard_interrupt=False,
)


@app.command(sort_key=0)
def init(file: Path = Path("experiment.toml"), /) -> None:
    """Write a commented experiment file that runs as it is.

    Args:
        file: Where to write it.
    """
    starter = resources.files("qhl.files").joinpath("starter.toml").read_bytes()
    if file.exists():
        raise InputError(f"{file}: exists already; choose another name")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(starter)
    except OSError as error:
        raise InputError(f"{file}: cannot be written: {error.strerror}") from None
    print(f"Wrote {file}. Next: qhl run {file} --out results")


@app.command(sort_key=1)
def plan(
    file: Path,
    /,
    *,
    target: float | None = None,
    backend: str | None = None,
    shots: int | None = None,
    seed: int | None = None,
    as_printed: bool = False,
) -> None:
    """Say what a run would cost and how precise it would be, without running it.

    Args:
        file: The experiment file.
        target: The wanted rms error of every coefficient. By default 0.03/duration.
        backend: Overrides the file's backend.
        shots: Overrides the file's shots per probe.
        seed: Overrides the file's seed, which chooses the probes.
        as_printed: Show the paper's bound without its corrections.
    """
    print(
        qhl.plan(
            file, target=target, backend=backend, shots=shots, seed=seed, corrected=not as_printed
        )
    )


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class RunFlags:
    """The flags that `run` and `submit` share.

    Args:
        out: The run directory, for the shots and the results.
        backend: aer, model, fake_DEVICE or ibm_DEVICE.
        shots: Shots per probe. More than the directory holds adds to them.
        seed: Seeds the simulator and the choice of probes.
        method: local, smooth or trajectory. By default the best that the data allows.
        yes: Spend QPU time without asking.
        scheduler: The address of a Dask scheduler, to run the heavy work on its workers.
    """

    out: Path
    backend: str | None = None
    shots: int | None = None
    seed: int | None = None
    method: str | None = None
    yes: bool = False
    scheduler: str | None = None

    @contextmanager
    def arguments(self) -> Iterator[dict[str, Any]]:
        with _cluster(self.scheduler) as executor:
            flags = {name: value for name, value in vars(self).items() if name != "scheduler"}
            yield flags | {"executor": executor, "progress": True}


@app.command(sort_key=2)
def run(file: Path, /, *, flags: RunFlags) -> None:
    """Run an experiment and reconstruct H(t). Run again, it resumes.

    Args:
        file: The experiment file.
    """
    with flags.arguments() as arguments:
        _show(qhl.run(file, **arguments), flags.out)


@app.command(sort_key=3)
def submit(
    file: Path, /, *, flags: RunFlags, retry: bool = False, retry_job: list[int] | None = None
) -> None:
    """Send the jobs and return. Run again, it sends only what is missing.

    Args:
        file: The experiment file.
        retry: Pay again for every failed or cancelled job.
        retry_job: Pay again for the job with this number alone.
    """
    with flags.arguments() as arguments:
        print(qhl.submit(file, **arguments, retry=retry_job or retry))


@app.command(sort_key=4)
def status(folder: Path, /) -> None:
    """Show how a run's jobs are doing.

    Args:
        folder: The run directory.
    """
    print(qhl.status(folder))


@app.command(sort_key=5)
def collect(folder: Path, /, *, wait: bool = False, scheduler: str | None = None) -> None:
    """Download the finished jobs, and fit the shots so far.

    Args:
        folder: The run directory.
        wait: First wait until no job is queued or running.
        scheduler: The address of a Dask scheduler, to run the heavy work on its workers.
    """
    with _cluster(scheduler) as executor:
        _show(qhl.collect(folder, wait=wait, executor=executor), folder)


@app.command(sort_key=6)
def cancel(folder: Path, /) -> None:
    """Cancel the queued and running jobs.

    Args:
        folder: The run directory.
    """
    print(qhl.cancel(folder))


@app.command(sort_key=7)
def fit(
    data: Path,
    /,
    *,
    out: Path,
    experiment: Path | None = None,
    method: str | None = None,
    add_terms: bool = False,
    scheduler: str | None = None,
) -> None:
    """Reconstruct H(t) from a run directory or a data file.

    Args:
        data: A run directory, a table (CSV, TSV, xlsx), shots (npz), or an IBM result (JSON).
        out: The folder for the results.
        experiment: The experiment file. A run directory brings its own.
        method: local, smooth or trajectory. By default the best that the data allows.
        add_terms: Add the terms that the model seems to lack, until it fits.
        scheduler: The address of a Dask scheduler, to run the heavy work on its workers.
    """
    with _cluster(scheduler) as executor:
        result = qhl.fit(
            data, experiment, method=method, add_terms=add_terms or None, out=out, executor=executor
        )
    _show(result, out)


@app.command(sort_key=8)
def export(file: Path, /, *, out: Path) -> None:
    """Write the circuits as OpenQASM 3 and QPY.

    Args:
        file: The experiment file.
        out: The folder for the circuits.
    """
    experiment = qhl.read_experiment(file)
    paths = qhl.export(experiment, out)
    if experiment.planted:
        _warn("The circuits include the [planted] terms, so they are for simulators only.")
    print(f"Wrote {len(paths) - 1} OpenQASM files and {paths[-1]}")


@app.command(sort_key=9)
def correct(folder: Path, /, *, out: Path, qubits: str | None = None) -> None:
    """Write the experiment file that cancels the errors found. Running it tests what is left.

    Args:
        folder: The folder that holds the result.
        out: The new experiment file.
        qubits: In a tiled run, the patch to correct, as in "104 105". By default the worst.
    """
    from qhl.workflow.using import write_correction

    result = write_correction(folder, out, qubits)
    for warning in result.warnings:
        _warn(warning)
    names = ", ".join(result.significant_terms)
    done = f"cancels {names}" if names else "changes nothing, as no error is significant"
    done += f" on qubits {list(result.physical_qubits)}" if result.physical_qubits else ""
    print(f"Wrote {out}, which {done}. Next: qhl run {out} --out checked")


@app.command(sort_key=10)
def compare(a: Path, b: Path, /, *, out: Path | None = None) -> None:
    """Show what changed between two results.

    Args:
        a: The folder of the earlier result.
        b: The folder of the later one.
        out: Where to save the plot: a PNG, PDF or SVG file, or a folder.
    """
    comparison = qhl.compare(a, b)
    for warning in comparison.warnings:
        _warn(warning)
    print(comparison.table())
    if out is not None:
        print(f"Plot: {comparison.save(out)}")


def program() -> int:
    """`main` in a process of its own. Collecting garbage among the libraries' objects would take
    a fifth of a short command's time."""
    gc.set_threshold(200_000)
    try:
        return main()
    finally:
        gc.freeze()


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 when done, 2 for bad input, 1 for any other failure."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a terminal that lacks ± or χ must not stop a job
            stream.reconfigure(errors="replace")
    handler = logging.StreamHandler(sys.stderr)
    logger = logging.getLogger("qhl")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with showing(True):
            app(arguments, exit_on_error=False, print_error=False)
    except (InputError, CycloptsError) as error:
        return _fail(str(error), 2)
    except (QhlError, OSError) as error:
        return _fail(str(error), 1)
    except MemoryError:
        return _fail("the machine ran out of memory", 1)
    except KeyboardInterrupt:
        return _fail("interrupted; the same command resumes", 1)
    finally:
        logger.removeHandler(handler)
    return 0


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler: needs Dask; install qhl with its extra, dask") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler: {address!r} is no address ({error})") from None
    with client:
        yield client.get_executor(pure=False)


def _show(result: "Result", out: Path) -> None:
    from qhl.result import summary_of

    for warning in result.warnings:
        _warn(warning)
    print(summary_of(result))
    print(f"Report: {out / 'report.html'}")


def _warn(message: str) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _fail(message: str, status: int) -> int:
    print(f"qhl: error: {message}", file=sys.stderr)
    return status
