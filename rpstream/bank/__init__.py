"""Templates, their waveforms and their placement."""
