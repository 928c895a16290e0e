"""Speed and memory of the tuned paths, beside plain ones. Run from the root as `python -m benchmarks.NAME`."""
