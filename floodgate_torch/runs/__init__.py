"""A set of runs: its file, its design, its repeats and the shape of its outputs."""
