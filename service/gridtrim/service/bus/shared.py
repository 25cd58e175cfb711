"""The overrides as one key on the bus, so that every estimator of a grid has the same."""

import asyncio
import logging

from nats.js.errors import KeyNotFoundError

from gridtrim.schemas.errors import GridtrimError, InputError
from gridtrim.service.bus.connection import BUS_ERRORS, RETRY_S, describe
from gridtrim.service.bus.link import Link
from gridtrim.service.bus.vault import Vault
from gridtrim.service.live.desk import Desk, Overrides, decoded, encoded
from gridtrim.service.logs import log

KEY = "overrides"


class SharedOverrides:
    def __init__(self, link: Link, vault: Vault, desk: Desk) -> None:
        self.known = asyncio.Event()
        self._vault, self._desk, self._revision = vault, desk, 0
        desk.share, desk.is_durable = self._share, True
        link.jobs.append(self._follow)

    async def _share(self, overrides: Overrides) -> None:
        try:
            keys = (await self._vault.open()).keys
            self._revision = await keys.update(KEY, encoded(overrides), self._revision)
        except BUS_ERRORS as error:
            raise GridtrimError(
                f"the bus did not store it ({describe(error)}); try again"
            ) from None

    async def _follow(self) -> None:
        keys = (await self._vault.open()).keys
        while True:
            async with self._desk.lock:
                try:
                    entry = await keys.get(KEY)
                except KeyNotFoundError as error:  # a new bus starts from what we have
                    self._revision = error.entry.revision if error.entry else 0
                    if overrides := self._desk.in_force():
                        await self._share(overrides)
                else:
                    await self._adopt(entry.value or b"{}", entry.revision or 0)
            self.known.set()
            await asyncio.sleep(RETRY_S)

    async def _adopt(self, stored: bytes, revision: int) -> None:
        if revision != self._revision:
            self._revision = revision
            try:
                await self._desk.adopt(decoded(stored, f"the key {KEY!r} on the bus"))
            except InputError as error:
                log(logging.ERROR, "overrides_refused", str(error))
