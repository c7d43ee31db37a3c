"""Servers that we did not write, with launchers for tests and benchmarks."""
