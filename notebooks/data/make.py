"""Makes the simulated data beside this file. Run it in this folder, after deleting that data."""

import json
from pathlib import Path

from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit_ibm_runtime import RuntimeEncoder

import qhl

programmed = {"X0": 1.0, "X1": 0.7, "Y0 Y1": 0.5}
experiment = qhl.Experiment(
    qubits=2,
    hamiltonian=programmed,
    planted={"Z0 Z1": 0.2},
    constant=list(programmed),
    duration=3.0,
    steps=12,
    gamma=0.6,
    probes=qhl.ProbeDesign("random", 12),
    backend="fake_kingston",
    shots=600,
)
qhl.submit(experiment, "simulated-run")

shots = qhl.read_data("simulated-run")
bits = [shots.bits(probe).reshape(experiment.shots, -1) for probe in range(len(shots.probes))]
arrays = [BitArray.from_bool_array(block, order="little") for block in bits]
result = PrimitiveResult([SamplerPubResult(DataBin(rec=array)) for array in arrays])
Path("simulated-result.json").write_text(json.dumps(result, cls=RuntimeEncoder))
