"""This folder holds only a name that released pickles of `Periods` look up."""
