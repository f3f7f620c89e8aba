"""The hot loops in C, and their NumPy twins."""
