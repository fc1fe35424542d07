"""Sources in, as blocks of rows with positions."""
