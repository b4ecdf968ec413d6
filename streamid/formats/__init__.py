"""Bytes to frames, and the result document. No sockets and no clocks."""
