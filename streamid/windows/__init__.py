"""Frames to tuples: align, screen, turn and average. No sockets and no clocks."""
