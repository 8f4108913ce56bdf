"""What a method tells the planner."""

from dataclasses import dataclass

from xtc.kernels.unfolded import Shape

FACTOR_COPIES = 8  # of a mode's matrix, while it is summed, decomposed and dealt out


@dataclass(frozen=True)
class Footprint:
    """What a method needs for a tensor of some shape."""

    shape: Shape
    itemsize: int
    tensors: float  # alive at once, apart from products over joined tiles
    saved: int  # tensors in a checkpoint
    sweeps: int  # in an iteration
    longest_joined: float  # the longest side whose tiles it may join into pencils
    fixed: int  # bytes of factors, sketches and samples
    can_spill: bool = True
