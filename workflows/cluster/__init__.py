"""What the workflows on a local cluster share."""
