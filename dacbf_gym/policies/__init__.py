"""The policies that drive in benchmarks: scripted and saved."""
