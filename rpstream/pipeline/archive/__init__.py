"""The archive search: filter the time that has data in jobs, and rank all the triggers at once."""
