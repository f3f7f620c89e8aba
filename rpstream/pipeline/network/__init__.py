"""Several detectors at once: replayed in step, or live under supervision."""
