"""Dynamics, barrier, QP, shield and gain selection. Imports nothing else of `dacbf_gym`."""
