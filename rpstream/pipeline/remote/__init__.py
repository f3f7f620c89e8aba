"""Lanes on other hosts. Each is sent its share of the factor file, the PSDs and the data, so it needs no file."""
