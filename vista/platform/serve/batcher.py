"""Batch requests under load, with no wait when idle."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")


class Batcher(Generic[Job, Result]):
    """A batch is whatever arrived while the one before it ran. There is no timer.

    It runs on the event loop: a thread would only fight it for the replica's CPU.
    """

    def __init__(
        self, run: Callable[[list[Job]], Sequence[Result]], cost: Callable[[Job], float]
    ) -> None:
        """A batch's jobs cost at most 1 together, unless there is only one."""
        self.run, self.cost = run, cost
        self.waiting: deque[tuple[Job, asyncio.Future[Result]]] = deque()

    async def submit(self, job: Job) -> Result:
        loop = asyncio.get_running_loop()
        if not self.waiting:
            loop.call_soon(self._drain)
        self.waiting.append((job, future := loop.create_future()))
        return await future

    def _drain(self) -> None:
        batch = [self.waiting.popleft()]
        total = self.cost(batch[0][0])
        while self.waiting and (total := total + self.cost(self.waiting[0][0])) <= 1:
            batch.append(self.waiting.popleft())
        if self.waiting:
            asyncio.get_running_loop().call_soon(self._drain)
        if not (batch := [(job, future) for job, future in batch if not future.cancelled()]):
            return
        try:
            results = self.run([job for job, _ in batch])
        except Exception as error:
            for _, future in batch:
                future.set_exception(error)
        else:
            for (_, future), result in zip(batch, results, strict=True):
                future.set_result(result)
