"""Where sources lie: grids, transforms, and finding them by aligning or registering."""
