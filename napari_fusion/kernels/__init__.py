"""Filters, pyramids and compiled loops: NumPy in, NumPy out, in 2-D and 3-D."""
