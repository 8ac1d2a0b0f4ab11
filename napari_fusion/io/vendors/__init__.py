"""Readers of further instruments, each through a library of the `formats` extra."""
