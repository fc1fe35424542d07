"""The map-reduce reads of a panel, each as chunk, combine and finish."""
