"""The posterior of a candidate's masses, spins, distance and sky position. docs/estimates.md gives the method."""
