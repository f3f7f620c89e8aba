"""What a search writes: journals, trigger files, coinc files and the results of finished jobs."""
