"""What the views need of a solution with orbits."""
