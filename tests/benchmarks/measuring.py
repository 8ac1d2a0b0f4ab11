"""Measuring side by side, and printing a figure beside its target."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def best_times(functions, repeats=3):
    """Return each function's shortest time. They take turns, so that load affects all alike."""
    times = {name: [] for name in functions}
    for _ in range(repeats):
        for name, function in functions.items():
            start = time.perf_counter()
            function()
            times[name].append(time.perf_counter() - start)
    return {name: min(seconds) for name, seconds in times.items()}


# A child starts with its parent's peak memory, so a small process stands in between.
_GO_BETWEEN = """
import os, subprocess, sys, time
start = time.perf_counter()
child = subprocess.Popen(sys.argv[2:])
_, status, usage = os.wait4(child.pid, 0)
os.write(int(sys.argv[1]), f"{time.perf_counter() - start} {usage.ru_maxrss}".encode())
sys.exit(os.waitstatus_to_exitcode(status))
"""


def run_measured(argv, **options):
    """Run a command; return its seconds and its peak resident memory in bytes."""
    reading, writing = os.pipe()
    command = [sys.executable, "-c", _GO_BETWEEN, str(writing), *map(str, argv)]
    with os.fdopen(reading) as figures:
        try:
            subprocess.run(command, pass_fds=[writing], check=True, **options)
        finally:
            os.close(writing)
        seconds, peak = figures.read().split()
    return float(seconds), int(peak) * (1 if sys.platform == "darwin" else 1024)


def verdict(label, value, *, at_least=None, at_most=None):
    """Print a figure beside its target, and return whether it meets it."""
    met = value >= at_least if at_most is None else value <= at_most
    target = f"at least {at_least:g}" if at_most is None else f"at most {at_most:g}"
    print(f"{label:58} {value:9.4g}   {target:16} {'met' if met else 'MISSED'}", flush=True)
    return met


def run_parts(parts, description):
    """Run the parts that the command line names, each with a folder for its data."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--folder", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        met = [parts[name](options.folder or Path(temporary)) for name in options.parts]
    sys.exit(not all(met))
