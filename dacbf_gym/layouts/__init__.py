"""Worlds and tasks: built in, drawn at random, or read from files."""
