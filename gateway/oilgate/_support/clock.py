import asyncio
import contextlib
import time


def now_s() -> float:
    """For the age of a value. On Linux, the monotonic clock stands still while the computer sleeps."""
    clock = getattr(time, "CLOCK_BOOTTIME", None)
    return time.monotonic() if clock is None else time.clock_gettime(clock)  # type: ignore[attr-defined, unused-ignore]


async def wait_at_most(event: asyncio.Event, timeout_s: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await event.wait()
