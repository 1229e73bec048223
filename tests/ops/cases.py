"""Random QLA problems, and the comparison of a back end with the float64 reference."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from vista.ops import QKV, qla

TOLERANCE = {torch.float64: 1e-10, torch.float32: 2e-5, torch.float16: 4e-3, torch.bfloat16: 3e-2}


def offsets(lengths: Sequence[int], device: str = "cpu") -> Tensor:
    return torch.tensor([0, *lengths], device=device).cumsum(0)


@dataclass(frozen=True)
class Case:
    sources: Sequence[int]
    targets: Sequence[int] | None = None
    block: int | None = None
    heads: int = 2
    head_dim: int = 4
    inner: str = "silu"
    outer: str = "silu"

    def inputs(self, dtype: torch.dtype, device: str = "cpu") -> list[Tensor]:
        """Source rows, target rows and the decay. Rows are `[rows, 3, heads, head_dim]`."""
        generator = torch.Generator().manual_seed(0)
        rows = [
            torch.randn(sum(lengths), 3, self.heads, self.head_dim, generator=generator) + 0.5
            for lengths in (self.sources, self.targets or [])
        ]
        log_decay = -torch.logspace(-2.5, -0.5, self.heads)
        wide = torch.promote_types(dtype, torch.float32)
        return [*(x.to(device, dtype) for x in rows), log_decay.to(device, wide)]

    def attend(
        self, source: Tensor, target: Tensor, log_decay: Tensor, backend: str, op: Callable = qla
    ) -> tuple[Tensor, Tensor]:
        device = str(source.device)
        optional: dict[str, Any] = {}
        if self.targets is not None:
            optional |= {
                "target": QKV(*target.unbind(1)),
                "target_offsets": offsets(self.targets, device),
            }
        if self.block is not None:
            optional |= {"block": self.block, "log_decay": log_decay}
        return op(
            QKV(*source.unbind(1)),
            offsets(self.sources, device),
            inner=self.inner,
            outer=self.outer,
            backend=backend,
            **optional,
        )

    def results(self, inputs: list[Tensor], backend: str, op: Callable = qla) -> dict[str, Tensor]:
        """Both outputs and the gradient of every input."""
        inputs = [x.detach().requires_grad_() for x in inputs]
        source, target = self.attend(*inputs, backend, op)
        both = torch.cat([source, target])
        weights = torch.randn(both.shape, generator=torch.Generator().manual_seed(1))
        loss = (both * weights.to(both.device)).sum()
        grads = torch.autograd.grad(loss, inputs, materialize_grads=True)
        found = {"source": source, "target": target, "log_decay grad": grads[2]}
        for name, grad in zip(("source", "target"), grads, strict=False):
            found |= {f"{name} {x} grad": grad[:, index] for index, x in enumerate("qkv")}
        return found

    def check(
        self, backend: str, dtype: torch.dtype, device: str = "cpu", op: Callable = qla
    ) -> None:
        inputs = self.inputs(dtype, device)
        actual = self.results(inputs, backend, op)
        expected = self.results([x.cpu().double() for x in inputs], "reference")
        assert actual["source"].dtype == actual["target"].dtype == dtype
        for name, want in expected.items():
            # The decay's gradient is a small difference of large sums.
            slack = 10 if name == "log_decay grad" else 1
            scale = max(float(want.detach().abs().max()), 1) if want.numel() else 1
            torch.testing.assert_close(
                actual[name].cpu().double(),
                want,
                rtol=0,
                atol=TOLERANCE[dtype] * scale * slack,
                msg=lambda text, name=name: f"{name}: {text}",
            )
