"""Coincidence between detectors, and the significance of what it finds."""
