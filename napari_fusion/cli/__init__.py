"""The command line. It makes the requests that a script would, and holds no fusion logic.

Its modules import the rest of the package inside their functions, so that it starts at once.
"""

from napari_fusion.cli.app import main

__all__ = ["main"]
