"""What shows only in a process of its own."""

import os
import signal
import subprocess
import sys

# The huge sample stands in for a file, so that the run is sure to last until the signal.
_ENDLESS = """
import sys
from napari_fusion import io, samples
from napari_fusion.cli import main
io.read = lambda *_, **__: samples.huge_focus_stack()
sys.exit(main("fuse huge -o out.ome.tif --method max --tile 256 --scratch .".split()))
"""


def test_start_up_imports_nothing_heavy():
    script = (
        "import sys; from napari_fusion.cli import main; main(['fuse', '-h']); print(*sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "--overwrite" in output
    assert not {"numpy", "numba", "dask", "napari", "scipy"} & set(output.split())


def test_fusing_a_tiff_imports_nothing_for_other_jobs(stack, tmp_path):
    script = (
        "import sys; from napari_fusion.cli import main; "
        "assert not main('fuse stack.tif -o f.tif'.split()); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True, cwd=tmp_path)
    unused = "scipy.fft scipy.ndimage scipy.sparse skimage dask.array zarr pydicom nibabel napari"
    unused += " SimpleITK napari_fusion.kernels.warping"
    assert "tifffile" in loaded and not set(unused.split()) & set(loaded.split())


def test_ctrl_c_ends_a_run_cleanly(tmp_path):
    with subprocess.Popen(
        [sys.executable, "-c", _ENDLESS],
        cwd=tmp_path,
        env=os.environ | {"TTY_COMPATIBLE": "1", "TERM": "xterm"},
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        shown = ""
        while "/4096" not in shown:  # The progress bar, of 64 × 64 tiles.
            shown += (character := process.stderr.read(1))
            assert character, shown
        process.send_signal(signal.SIGINT)
        rest = process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert rest.endswith("Interrupted.\n") and "Traceback" not in rest
    assert not (tmp_path / "out.ome.tif").exists()
