"""Run benchmarks:  python -m experiments.benchmarks [MODULE[.FUNCTION] ...]

All data but `lab.measured`'s is simulated, and every fit is blind.
Speeds are compared as ratios within one run.
"""

import importlib
import sys
import time

MODULES = (
    "unseen",
    "speed",
    "local",
    "trajectory",
    "devices",
    "loop",
    "diagnostics",
    "lab",
    "scale",
    "chains",
    "windows",
    "chip",
    "cluster",
)

requests = sys.argv[1:] or MODULES
# A process that a benchmark spawns imports this file too.
for request in requests if __name__ == "__main__" else ():
    name, _, only = request.partition(".")
    module = importlib.import_module(f"experiments.benchmarks.{name}")
    for benchmark in module.BENCHMARKS:
        if only in ("", benchmark.__name__):
            print(f"\n{name}.{benchmark.__name__}: {benchmark.__doc__}", flush=True)
            start = time.perf_counter()
            benchmark()
            print(f"  [{time.perf_counter() - start:.0f} s]", flush=True)
