"""The short cut to cached kernels rests on numba's internals. This watches over it."""

import subprocess
import sys

_MODULE = """
from napari_fusion.kernels.compiling import kernel

@kernel
def doubled(values):
    return 2 * values
"""
_RUN = """
import sys, numpy
from cached import doubled
{}
assert doubled(numpy.ones(3)).sum() == 6
print(sum(doubled.stats.cache_hits.values()), "numba.np.linalg" in sys.modules)
"""
_FAIL_ONCE = """
def fail(*_):
    del doubled._cache._load_overload
    raise TypeError
doubled._cache._load_overload = fail
"""


def test_a_cached_kernel_loads_without_the_compiler_or_else_with_it(tmp_path):
    (tmp_path / "cached.py").write_text(_MODULE)

    def run(change=""):
        command = [sys.executable, "-c", _RUN.format(change)]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    assert run() == ["0", "True"]
    assert run() == ["1", "False"], "numba has changed; mend or remove compiling._load_quickly"
    assert run(_FAIL_ONCE) == ["1", "True"]
