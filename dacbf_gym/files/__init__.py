"""Errors and checks, atomic writes, and decoding users' files."""
