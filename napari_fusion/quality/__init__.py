"""Metrics, and the comparison of methods."""
