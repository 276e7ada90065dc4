"""Measurements of speed, memory and safety. `python -m benchmarks` runs them all."""
