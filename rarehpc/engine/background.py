"""Steps of estimators that take seconds, in threads of their own, so that the workers of other runs stay fed."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

_THREADS = 4  # more than one even on one core, so that a short step need not wait for a long one


class BackgroundSteps:
    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(_THREADS, thread_name_prefix="rarehpc-step")
        self._steps: dict[Future[None], Callable[[], None]] = {}

    @property
    def is_busy(self) -> bool:
        return bool(self._steps)

    @property
    def is_full(self) -> bool:
        return len(self._steps) >= _THREADS

    def submit(self, step: Callable[[], None], then: Callable[[], None]) -> None:
        self._steps[self._threads.submit(step)] = then

    def collect(self) -> None:
        """Go on from the steps that have ended, in the calling thread."""
        for future in [future for future in self._steps if future.done()]:
            future.result()
            self._steps.pop(future)()

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
