"""Scripts behind the figures in the docs. Run one from the top folder, as in `python -m benchmarks.tables`."""
