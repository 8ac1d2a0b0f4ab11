"""What every other part speaks of: images, pixels, boxes, settings, progress and errors."""
