import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import napari_fusion as nf
from napari_fusion.core import scratch as scratch_module
from napari_fusion.core.scratch import Scratch


def test_only_its_owner_removes_it(tmp_path):
    scratch = Scratch(tmp_path)
    pickle.loads(pickle.dumps(scratch)).close()
    assert Path(scratch.url).is_dir()
    scratch.close()
    assert not any(tmp_path.iterdir())


def test_a_later_run_clears_what_a_killed_one_left_and_nothing_else(tmp_path, monkeypatch):
    living = Scratch(tmp_path)
    (tmp_path / "results").mkdir()
    script = "from napari_fusion.core.scratch import *; import sys\n"
    script += "s = Scratch(sys.argv[1]); os._exit(9)"
    subprocess.run([sys.executable, "-c", script, tmp_path], check=False)
    assert len(list(tmp_path.iterdir())) == 3
    monkeypatch.setattr(scratch_module, "_age", lambda path: 5)
    scratch_module.clear_abandoned(tmp_path)
    assert set(tmp_path.iterdir()) == {Path(living.url), tmp_path / "results"}


def test_a_missing_place_is_named(tmp_path):
    for place in (tmp_path / "nowhere", "nowhere://scratch"):
        with pytest.raises(nf.FusionError, match=r"cannot be kept in .*nowhere"):
            Scratch(place)
