"""Reading a user's losses, and finding their quantiles and CVaRs over a whole panel."""
