"""Quasi-linear attention on jagged batches."""

from vista.ops.attention import qla
from vista.ops.jagged import QKV, Jagged

__all__ = ["QKV", "Jagged", "qla"]
