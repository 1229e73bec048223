"""Work that repeats in the background."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def ticking(seconds: float, work: Callable[[], object]) -> Iterator[None]:
    """Call `work` this often on a thread, which has ended when the block does."""
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(seconds):
            try:
                work()
            except Exception:  # Nothing would notice that the thread had ended.
                logging.getLogger(__name__).exception("This will be tried again.")

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
