"""The factorization H ≈ QB of a bank, and its fit to a noise spectrum."""
