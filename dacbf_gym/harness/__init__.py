"""Benchmarks: suites, the runner, statistics and the report."""

from dacbf_gym.moved import old_names

__getattr__ = old_names(__name__)
