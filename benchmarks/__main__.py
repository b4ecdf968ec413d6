"""Run benchmarks and write their tables and plots into docs/: python -m benchmarks [--quick] [NAME ...]"""

import argparse
import importlib
import logging
import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as in the product; it has to be set before numpy is loaded
NAMES = ("outdoors", "sparse", "three_phase", "events", "year", "refined", "paper", "fit_speed", "speed", "long_run")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}; all by default")
    parser.add_argument("--quick", action="store_true", help="a small run that only prints")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no benchmark {unknown.pop()}")
    if arguments.quick:
        os.environ["STREAMID_BENCH_QUICK"] = "1"
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    for name in arguments.names or NAMES:
        importlib.import_module(f"benchmarks.{name}").run(arguments.quick)
