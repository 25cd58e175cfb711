"""End asyncio tasks that may miss a cancellation."""

import asyncio

CLEANUP_S = 1.0  # a cancelled task has this long to end before it is cancelled again


async def cancel_until_done(*tasks: asyncio.Future[None]) -> None:
    """One cancellation is not enough.

    Python 3.11's `wait_for` swallows one that comes together with its result (CPython issue 86296),
    and the NATS client one that comes while it sends.
    """
    while running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running, timeout=CLEANUP_S)
