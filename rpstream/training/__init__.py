"""Fit a model to a search's triggers and injections, and check it on the half of them that it was not fitted to."""
