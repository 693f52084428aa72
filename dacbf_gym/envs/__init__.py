"""The Gymnasium env, its vector twin, layouts and rendering."""
