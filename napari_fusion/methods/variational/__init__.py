"""Hafner and Weickert's variational fusion: the weights that give the best result."""

from napari_fusion.methods.variational.method import Variational

__all__ = ["Variational"]
