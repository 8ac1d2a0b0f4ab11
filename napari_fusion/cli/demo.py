"""`napari-fusion demo`."""

import os
import subprocess
import sys
from pathlib import Path
from typing import Annotated

from napari_fusion.cli import terminal
from napari_fusion.cli.options import Overwrite, option

_FILES = {"image": "fused.png", "depth": "depth.ome.tif", "confidence": "confidence.ome.tif"}
_STACK = "stack.ome.tif"


def demo(
    output: Annotated[
        str | None, option("-o --output", "FOLDER", "Write the files here, and open no window.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Fuse a sample stack and show it in napari; with no display, write it to files."""
    if output is None:
        obstacle = _why_no_window()
        if obstacle is None:
            from napari_fusion.viewer.commands import open_demo

            open_demo()
            return
        from tempfile import mkdtemp

        terminal.say(f"{obstacle}, so the demo writes files.")
        output = mkdtemp(prefix="napari-fusion-demo-")
    _write_demo(Path(output).expanduser().absolute(), overwrite)


def _why_no_window() -> str | None:
    from importlib.util import find_spec

    on_screen = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    headless = os.environ.get("QT_QPA_PLATFORM") in ("offscreen", "minimal")
    if headless or (sys.platform not in ("darwin", "win32") and not on_screen):
        return "There is no display"
    if not any(map(find_spec, ("PyQt6", "PySide6", "PyQt5"))):
        return "No Qt is installed (the extra 'all' brings it)"
    # Qt aborts the whole process when it cannot reach the display, so another one tries first.
    trial = [sys.executable, "-c", "from qtpy.QtWidgets import QApplication; QApplication([])"]
    if subprocess.run(trial, capture_output=True, check=False).returncode:
        return "Qt cannot open a window on this display"
    return None


def _write_demo(folder: Path, overwrite: bool) -> None:
    import napari_fusion as nf
    from napari_fusion.api.products import Outputs
    from napari_fusion.api.request import Request
    from napari_fusion.samples import focus_stack

    folder.mkdir(parents=True, exist_ok=True)
    paths = {kind: str(folder / name) for kind, name in _FILES.items()}
    stack = focus_stack()
    outputs = Outputs(paths=paths, request=Request(inputs=[stack]), overwrite=overwrite)
    outputs.check()
    nf.write(stack, folder / _STACK, overwrite=overwrite)
    outputs.write(nf.fuse(stack))
    terminal.say(f"Fused the {len(stack)} planes of a butterfly's wing:")
    terminal.facts({"stack": folder / _STACK} | paths)
