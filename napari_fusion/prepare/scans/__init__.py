"""Sources with scales and grids of their own: windows, placing, overlays and their display."""
