"""From whatever the user has to a `Panel`."""
