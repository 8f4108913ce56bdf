"""Tiled tensors, the operations methods are written against, and what executes them."""
