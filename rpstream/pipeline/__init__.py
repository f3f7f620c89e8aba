"""Settings, and the assembly of elements into a running search."""
