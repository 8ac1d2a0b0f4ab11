"""What a stack's thumbnails tell of its movement, order and flicker. Nothing is compiled."""

from napari_fusion.prepare.frames.flicker import FLICKER, find_flicker
from napari_fusion.prepare.frames.order import FocusOrder, find_order
from napari_fusion.prepare.geometry.drift import Drift, find_movement

__all__ = ["FLICKER", "Drift", "FocusOrder", "find_flicker", "find_movement", "find_order"]
