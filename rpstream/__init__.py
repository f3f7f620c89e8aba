"""Low-latency search for merging neutron stars and black holes."""
