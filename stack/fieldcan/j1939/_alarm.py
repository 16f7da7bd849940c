import asyncio
import math
import time
from collections.abc import Callable


class Alarm:
    """Calls back on the running loop no later than the earliest deadline that was set, by `time.monotonic`.

    Deadlines mostly move away, so the timer stays as it is then, and the callback has to expect an early call.
    """

    def __init__(self, callback: Callable[[], None]) -> None:
        self._callback = callback
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._deadline_s = math.inf

    def set(self, deadline_s: float) -> None:
        if deadline_s < self._deadline_s:
            self.cancel()
            self._deadline_s = deadline_s
            self._timer = self._loop.call_later(max(0, deadline_s - time.monotonic()), self._ring)

    def cancel(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer, self._deadline_s = None, math.inf

    def _ring(self) -> None:
        self._timer, self._deadline_s = None, math.inf
        self._callback()
