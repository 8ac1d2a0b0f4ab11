"""What the window does for scans alone. `panels/scans.py` holds its controls."""
