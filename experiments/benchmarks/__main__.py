"""Run benchmarks:  python -m experiments.benchmarks [MODULE[.FUNCTION] ...]

All data is simulated and every fit is blind. Speeds are compared as ratios within one run.
"""

import importlib
import sys
import time

MODULES = ("smooth", "local", "trajectory", "devices")

for request in sys.argv[1:] or MODULES:
    name, _, only = request.partition(".")
    module = importlib.import_module(f"experiments.benchmarks.{name}")
    for benchmark in module.BENCHMARKS:
        if only in ("", benchmark.__name__):
            print(f"\n{name}.{benchmark.__name__}: {benchmark.__doc__}", flush=True)
            start = time.perf_counter()
            benchmark()
            print(f"  [{time.perf_counter() - start:.0f} s]", flush=True)
