"""The simulator and the named data sets."""
