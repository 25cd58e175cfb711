"""A NATS client on a thread of its own, so that a test reads straight down."""

import asyncio
import json
import threading
from contextlib import contextmanager

import nats

from service.support import PATIENCE_S


class Listener:
    """A NATS client, and the messages that it has received."""

    def __init__(self, url, loop):
        self._loop, self._heard = loop, []
        self.client = self.call(
            nats.connect(url, reconnect_time_wait=0.05, max_reconnect_attempts=-1)
        )
        self._subscription = self.call(self.client.subscribe("gridtrim.*.>", cb=self._hear))
        self.call(self.client.flush())

    def call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(PATIENCE_S)

    async def _hear(self, message):
        self._heard.append(message)

    def publish(self, subject, *payloads):
        for payload in payloads:
            data = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
            self.call(self.client.publish(subject, data))
        self.call(self.client.flush())

    def hear_only(self, subject):
        self.call(self._subscription.unsubscribe())
        self._subscription = self.call(self.client.subscribe(subject, cb=self._hear))

    def raw(self, subject):
        return [m.data for m in list(self._heard) if m.subject.startswith(subject)]

    def on(self, subject):
        return list(map(json.loads, self.raw(subject)))

    def subjects(self):
        return {message.subject for message in list(self._heard)}


@contextmanager
def listening(url):
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    listener = Listener(url, loop)
    try:
        yield listener
    finally:
        listener.call(listener.client.close())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
