"""Tiles, halos, passes over whole scenes, memory and schedulers."""
