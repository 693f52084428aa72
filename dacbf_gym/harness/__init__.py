"""Policies, suites, the runner, statistics, reports, RL training and the interactive viewer."""
