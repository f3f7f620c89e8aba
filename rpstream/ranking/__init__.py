"""Triggers, and the signal tests that rank them."""
