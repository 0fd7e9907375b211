"""Long statistics and all timings. Run each with `python -m benchmarks.NAME`."""
