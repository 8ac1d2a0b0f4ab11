"""`python -m napari_fusion` is the command line."""

import sys

from napari_fusion.cli import main

if __name__ == "__main__":
    sys.exit(main())
