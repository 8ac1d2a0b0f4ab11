"""Steps that bring the sources to one grid and one scale before they are fused."""
