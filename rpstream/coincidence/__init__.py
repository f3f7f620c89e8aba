"""Coincidence between detectors, and its significance. Nothing here knows a socket, a process or a clock."""
