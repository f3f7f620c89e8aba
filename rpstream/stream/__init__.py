"""Buffers, their wire format, sockets and the runner. No physics."""
