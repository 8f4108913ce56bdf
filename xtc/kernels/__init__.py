"""Loops and matrix products on one tile. Plain NumPy arrays in and out."""
