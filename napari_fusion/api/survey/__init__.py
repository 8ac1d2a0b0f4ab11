"""The preset `auto`: take a bounded sample, look at it, then decide and say why."""
