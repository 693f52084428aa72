"""`SafetyFilter` and what is built on it."""
