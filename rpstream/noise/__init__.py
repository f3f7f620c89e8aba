"""Noise spectra, conditioning and whitening."""
