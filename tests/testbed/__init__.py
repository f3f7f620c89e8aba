"""References, stand-ins and simulations for the tests. The benchmarks reach them by the link benchmarks/testbed."""
