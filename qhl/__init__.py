"""qhl learns the time-dependent Hamiltonian that a quantum processor really ran.

The names in `__all__` are the whole public API; every submodule is internal. They load on first
use, so that importing qhl is instant and the engine can run without Qiskit.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qhl.backends.paper import paper_records
    from qhl.circuits.experiment import build_circuits
    from qhl.circuits.operators import to_sparse_pauli_op
    from qhl.errors import InputError, QhlError
    from qhl.files.data import read_data
    from qhl.files.experiment_file import read_experiment
    from qhl.model.experiment import Experiment
    from qhl.model.graphs import interaction_graph, neighborhood_graph
    from qhl.model.lattices import chain, lattice, ring
    from qhl.model.options import DeviceOptions, LocalOptions, ProbeDesign
    from qhl.planning.guarantees import paper_guarantee, paper_time_step
    from qhl.planning.probes import choose_probes
    from qhl.records.averaged import Records
    from qhl.records.averaging import average_shots
    from qhl.records.counts import Counts
    from qhl.records.shots import Shots
    from qhl.records.traces import Traces
    from qhl.result import Result
    from qhl.workflow.comparing import compare
    from qhl.workflow.fitting import fit
    from qhl.workflow.jobs import cancel, collect, status, submit
    from qhl.workflow.planning import plan
    from qhl.workflow.running import export, run, simulate, sweep
    from qhl.workflow.using import read_result

__version__ = "0.2.0"

__all__ = [
    "Counts",
    "DeviceOptions",
    "Experiment",
    "InputError",
    "LocalOptions",
    "ProbeDesign",
    "QhlError",
    "Records",
    "Result",
    "Shots",
    "Traces",
    "average_shots",
    "build_circuits",
    "cancel",
    "chain",
    "choose_probes",
    "collect",
    "compare",
    "export",
    "fit",
    "interaction_graph",
    "lattice",
    "neighborhood_graph",
    "paper_guarantee",
    "paper_records",
    "paper_time_step",
    "plan",
    "read_data",
    "read_experiment",
    "read_result",
    "ring",
    "run",
    "simulate",
    "status",
    "submit",
    "sweep",
    "to_sparse_pauli_op",
]

_HOMES = {
    "backends.paper": ("paper_records",),
    "circuits.experiment": ("build_circuits",),
    "circuits.operators": ("to_sparse_pauli_op",),
    "errors": ("InputError", "QhlError"),
    "files.data": ("read_data",),
    "files.experiment_file": ("read_experiment",),
    "model.experiment": ("Experiment",),
    "model.graphs": ("interaction_graph", "neighborhood_graph"),
    "model.lattices": ("chain", "lattice", "ring"),
    "model.options": ("DeviceOptions", "LocalOptions", "ProbeDesign"),
    "planning.guarantees": ("paper_guarantee", "paper_time_step"),
    "planning.probes": ("choose_probes",),
    "records.averaged": ("Records",),
    "records.averaging": ("average_shots",),
    "records.counts": ("Counts",),
    "records.shots": ("Shots",),
    "records.traces": ("Traces",),
    "result": ("Result",),
    "workflow.fitting": ("fit",),
    "workflow.jobs": ("cancel", "collect", "status", "submit"),
    "workflow.planning": ("plan",),
    "workflow.running": ("export", "run", "simulate", "sweep"),
    "workflow.comparing": ("compare",),
    "workflow.using": ("read_result",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"qhl.{module}"), name)
    raise AttributeError(f"module 'qhl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
