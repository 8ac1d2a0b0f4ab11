"""What the pyramid methods and the baselines have in common."""
