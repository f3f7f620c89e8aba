"""The elements of the chain. Each turns buffers into buffers and knows nothing of sockets."""
