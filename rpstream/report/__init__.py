"""The HTML page that sums up a run."""
