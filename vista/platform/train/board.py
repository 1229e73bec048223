"""TensorBoard events for a run."""

import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

from vista.files import Location, scratch


class Board:
    def __init__(self, folder: Location, first_step: int) -> None:
        # S3 cannot append, so events bound for it collect here and go up whole.
        self.folder = folder
        self.local = Path(folder.path if folder.is_local else tempfile.mkdtemp(dir=scratch()))
        self.writer = SummaryWriter(self.local, purge_step=first_step + 1)

    def write(self, step: int, group: str, values: Mapping[str, float | None]) -> None:
        for name, value in values.items():
            if value is not None:
                self.writer.add_scalar(f"{group}/{name}", value, step)

    def flush(self) -> None:
        self.writer.flush()
        if not self.folder.is_local:
            for file in self.local.iterdir():
                (self.folder / file.name).write_bytes(file.read_bytes())

    def close(self) -> None:
        self.flush()
        self.writer.close()
        if not self.folder.is_local:
            shutil.rmtree(self.local)
