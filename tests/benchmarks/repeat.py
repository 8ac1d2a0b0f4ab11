"""Run a benchmark in several fresh processes, and print each figure's median and range.

python -m tests.benchmarks.repeat [--processes 5] BENCHMARK [ITS ARGUMENTS]
"""

import argparse
import re
import statistics
import subprocess
import sys
from collections import Counter, defaultdict

_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
_VERDICT = re.compile(r" at (least|most) \S+ +(met|MISSED)$")


def summary(outputs):
    """Yield the lines of several outputs once, with each number that varies summarised."""
    rows = defaultdict(list)
    for output in outputs:
        seen = Counter()  # A line's wording can recur, for another case.
        for line in output.splitlines():
            line = " ".join(_VERDICT.sub("", line).split())
            words = tuple(_NUMBER.split(line))
            seen[words] += 1
            rows[words, seen[words]].append(_NUMBER.findall(line))
    for (words, _), numbers in rows.items():
        figures = [*map(_spread, zip(*numbers, strict=True)), ""]
        line = "".join(word + figure for word, figure in zip(words, figures, strict=True))
        yield line + f" [in {len(numbers)} of the runs]" * (len(numbers) < len(outputs))


def _spread(texts):
    if len(set(texts)) == 1:
        return texts[0]
    values = [float(text) for text in texts]
    return f"{statistics.median(values):.4g} ({min(values):.4g} to {max(values):.4g})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--processes", type=int, default=5)
    parser.add_argument("benchmark")
    parser.add_argument("arguments", nargs=argparse.REMAINDER)
    options = parser.parse_args()
    command = [sys.executable, "-m", f"tests.benchmarks.{options.benchmark}", *options.arguments]
    outputs = []
    for _ in range(options.processes):
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        # A missed target also ends with status 1, and still gives its figures.
        if done.returncode and ("MISSED" not in done.stdout or "Traceback" in done.stderr):
            sys.exit(done.stdout + done.stderr)
        outputs.append(done.stdout)
    print(*summary(outputs), sep="\n")


if __name__ == "__main__":
    main()
