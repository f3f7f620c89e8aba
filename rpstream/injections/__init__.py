"""Simulated mergers, and how many of them a search finds."""
