"""Obstacles: their index, distances to them, and the near ones as the robot sees them."""
