"""Low-latency data: GWF frames, the directories that they arrive in, and Arrakis blocks."""
