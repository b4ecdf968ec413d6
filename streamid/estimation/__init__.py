"""Tuples to admittance matrices: arrays in, arrays out."""
