"""Coincidence between detectors, and the significance of what it finds."""

NAME = "network"
"""Stands where a detector's name would, in statuses and the names of files."""
