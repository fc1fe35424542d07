"""One short function per method, which calls the stages in order."""
