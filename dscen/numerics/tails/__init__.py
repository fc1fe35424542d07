"""Among the sets that hold the same means, finding one that keeps the tails."""
