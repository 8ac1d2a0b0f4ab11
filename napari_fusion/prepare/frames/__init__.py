"""The parts of `corrections`: calibration, alignment and exposure of 2-D frames."""
