"""Stitching: from overlapping fields along P to the planes of one mosaic."""
