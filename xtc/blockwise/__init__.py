"""Filling a large tensor block by block, on top of a coarse fit. docs/blocks.md explains it."""
