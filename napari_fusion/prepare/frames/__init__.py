"""The 2-D frames of a stack: reading them, calibration, hot pixels and exposure."""
