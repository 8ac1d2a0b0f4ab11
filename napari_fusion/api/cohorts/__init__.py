"""Batches of patients: finding them, choosing their scans, and checking each fit."""
