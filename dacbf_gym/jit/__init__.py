"""Compiling with Numba: kernels, their records and caches, and running them on all cores."""
