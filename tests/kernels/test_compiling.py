"""The short cut to cached kernels rests on numba's internals. This watches over it."""

import os
import subprocess
import sys
from functools import partial

import numba
import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion import samples
from napari_fusion.kernels import ahead, batches, blocks, compiling, splitting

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
    assert run() == ["1", "False"], "numba has changed; mend or remove shortcuts._load_quickly"
    assert run(_FAIL_ONCE) == ["1", "True"]


def test_what_is_compiled_ahead_is_what_a_fusion_needs(monkeypatch):
    types = []

    def note(compiled, *given):
        types.append(numba.typeof(given))
        compiled(*given)

    for module, name in ((batches, "_add_batch"), (blocks, "_add_squares")):
        monkeypatch.setattr(module, name, partial(note, getattr(module, name)))
    ahead.run_last_kernels()
    prepared = set(types)
    types.clear()
    np.asarray(nf.fuse(samples.focus_stack((256, 384), 6), "focus").image)
    assert prepared == set(types)
    assert getattr(splitting, compiling._FIRST_OF_FOCUS).signatures


@pytest.mark.parametrize(("mode", "hits"), [(0o700, "1"), (0o777, "0")])
def test_with_nowhere_else_to_write_a_private_folder_is_the_cache(tmp_path, mode, hits):
    (tmp_path / "cached.py").write_text(_MODULE + "doubled.py_func.__module__ = 'napari_fusion.x'")
    (tmp_path / "__pycache__").touch()  # A file is in the way, even for root.
    (folder := tmp_path / f"napari-fusion-kernels-{os.getuid()}").mkdir()
    folder.chmod(mode)
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "__pycache__"))
    variables = os.environ | places | {"TMPDIR": str(tmp_path), "NUMBA_CACHE_DIR": ""}
    code = _RUN.format("import cached; sys.modules['napari_fusion.x'] = cached")
    first, second = (
        subprocess.run(
            [sys.executable, "-c", code],
            cwd=tmp_path,
            env=variables,
            capture_output=True,
            text=True,
        )
        for _ in range(2)
    )
    assert first.stderr.count("Compiling for this processor") == 1
    assert second.stdout.split()[0] == hits
    assert ("NUMBA_CACHE_DIR" in second.stderr) == (hits == "0")
