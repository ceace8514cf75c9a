"""`reproduce`: a table of the PGRL paper, as a few benchmarks."""
