"""The parts of the two studies of "Fast empirical scenarios"."""
