"""Benchmarks of calibration: its simulators, its accuracy, and its speed beside other samplers."""
