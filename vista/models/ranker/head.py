"""The ranker's last layers, which combine the model's logits with statistics of a candidate."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_HIDDEN, _LINEAR_GAIN = 64, 0.3


class Standardize(nn.Module):
    """Standardizes inputs by a sample's mean and variance, and clips them to its range.

    Clipping keeps the head from extrapolating, as it would on a very old snapshot.
    """

    low: Tensor
    high: Tensor
    center: Tensor
    gain: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        for name, value in {"low": -1e4, "high": 1e4, "center": 0.0, "gain": 1.0}.items():
            self.register_buffer(name, torch.full((width,), value))

    def calibrate(self, sample: Tensor) -> None:
        self.low, self.high = sample.aminmax(dim=0)
        # The floor keeps a number that hardly varies from being blown up into noise.
        self.center, self.gain = sample.mean(0), (sample.var(0, correction=0) + 0.04).rsqrt()

    def forward(self, x: Tensor, weight: Tensor) -> Tensor:
        """Apply `weight` to the standardized `x`. The scaling is folded into the weight."""
        x = x if self.training else torch.minimum(torch.maximum(x, self.low), self.high)
        return F.linear(x, weight * self.gain, -(weight @ (self.gain * self.center)))


class Head(nn.Module):
    """An MLP plus a linear term, on a request's features and each candidate's.

    It is trained on events that the rest of the model has not seen, as in stacking. So it weighs
    each input by how well it generalizes, and not by how well it fits the training events.
    """

    def __init__(self, requests: int, candidates: int, outputs: int) -> None:
        super().__init__()
        self.of_requests, self.of_candidates = Standardize(requests), Standardize(candidates)
        self.request = nn.Linear(requests, _HIDDEN)
        self.candidate = nn.Linear(candidates, _HIDDEN, bias=False)
        self.deeper = nn.Linear(_HIDDEN, _HIDDEN // 2)
        self.out = nn.Linear(_HIDDEN // 2, outputs)
        self.linear = nn.Linear(candidates, outputs, bias=False)
        for parameter in (*self.out.parameters(), self.linear.weight):
            nn.init.zeros_(parameter)

    def forward(self, requests: Tensor, candidates: Tensor) -> Tensor:
        """`[requests, candidates, outputs]`, from numbers for each request and each candidate."""
        request = self.of_requests(requests, self.request.weight) + self.request.bias
        hidden = self.of_candidates(candidates, self.candidate.weight) + request[:, None]
        linear = self.of_candidates(candidates, _LINEAR_GAIN * self.linear.weight)
        out: Tensor = self.out(F.silu(self.deeper(F.silu(hidden)))) + linear
        return out
