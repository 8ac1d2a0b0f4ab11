"""The parts of `prepare.volumes`: grids, resampling, windows, registration and overlays."""
