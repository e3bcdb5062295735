"""The random changes that are made to training examples, so that a network cannot learn them by heart."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Augmentation:
    """How much of each change is made. Zero turns one off. Validation and test data are never changed.

    Attributes
    ----------
    noise : float
        White noise on the inputs, in their standard deviations.
    drift : float
        An offset on each input for a whole crop, in units of the part that the others do not explain.
    shift : int
        The most samples by which an example's inputs are moved in time, either way.
    drop_channels : float
        The chance that a channel is silent for a whole example.
    mixup : float
        The largest share of another example that is mixed in, targets and all (Zhang et al. 2018).
    """

    noise: float = 0.0
    drift: float = 0.0
    shift: int = 0
    drop_channels: float = 0.0
    mixup: float = 0.0

    def shifts(self, n_examples: int, device: torch.device) -> Tensor:
        """Draw each example's shift in samples, as a column."""
        return torch.randint(-self.shift, self.shift + 1, (n_examples, 1), device=device)

    def kept_channels(self, shape: tuple[int, ...], device: torch.device) -> Tensor:
        """Draw which channels stay. The last axis of `shape` counts the channels."""
        return torch.rand(shape, device=device) >= self.drop_channels

    def mixing_shares(self, shape: tuple[int, ...], device: torch.device) -> Tensor:
        """Draw how much of its neighbour in the batch each example gets."""
        return self.mixup * torch.rand(shape, device=device)
