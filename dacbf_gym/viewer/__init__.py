"""Drawing with pygame, windows and recordings."""
