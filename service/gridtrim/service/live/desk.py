"""The overrides in force, and where they are stored."""

import asyncio
import hashlib
import logging
import os
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime, timedelta

from pydantic import ValidationError

from gridtrim.schemas.errors import InputError
from gridtrim.schemas.operation import MAX_OVERRIDES, Override, OverrideRequest, StoredOverrides
from gridtrim.service.hand import in_words
from gridtrim.service.live.home import Home
from gridtrim.service.logs import log

Overrides = tuple[Override, ...]


def encoded(overrides: Overrides) -> bytes:
    return StoredOverrides(overrides=list(overrides)).model_dump_json(indent=1).encode()


def decoded(stored: bytes, source: object) -> Overrides:
    try:
        return tuple(StoredOverrides.model_validate_json(stored).overrides)
    except ValidationError as error:
        problem = error.errors()[0]
        remedy = "upgrade gridtrim" if problem["loc"] == ("version",) else "mend or delete it"
        place = ".".join(map(str, problem["loc"])) or "the file"
        raise InputError(f"{place}: {problem['msg']}; {remedy}", source) from None


class Desk:
    def __init__(self, home: Home) -> None:
        self.is_durable = home.lasts
        # Stores a new list where a standby finds it, or raises.
        self.share: Callable[[Overrides], Awaitable[None]] | None = None
        self._home, self._file = home, home.folder / "overrides.json"
        self.lock = asyncio.Lock()  # held from reading the list to storing its successor
        self._overrides = (
            decoded(self._file.read_bytes(), self._file) if self._file.exists() else ()
        )

    def in_force(self) -> Overrides:
        """The same object, until they change."""
        now = datetime.now(UTC)
        if any(override.expires <= now for override in self._overrides):
            self._take(tuple(each for each in self._overrides if each.expires > now))
        return self._overrides

    async def add(self, request: OverrideRequest) -> Override:
        """It replaces one of the same action and target."""
        now, key = datetime.now(UTC), f"{request.action} {request.target}"
        override = Override(
            **request.model_dump(exclude={"expires_in_s"}),
            id=hashlib.sha256(key.encode()).hexdigest()[:16],
            since=now,
            expires=now + timedelta(seconds=request.expires_in_s),
        )
        async with self.lock:
            others = [each for each in self.in_force() if each.id != override.id]
            if len(others) >= MAX_OVERRIDES:
                raise InputError(
                    f"there are {MAX_OVERRIDES} overrides; end some, or disable an RTU"
                )
            await self._store((*others, override))
        return override

    async def remove(self, key: str) -> bool:
        async with self.lock:
            before = self.in_force()
            others = tuple(each for each in before if each.id != key)
            if len(others) < len(before):
                await self._store(others)
        return len(others) < len(before)

    async def adopt(self, overrides: Overrides) -> None:
        """The list that is shared."""
        self._take(tuple(each for each in overrides if each.expires > datetime.now(UTC)))
        await asyncio.to_thread(self._write)

    async def _store(self, overrides: Overrides) -> None:
        if self.share:
            await self.share(overrides)
        await self.adopt(overrides)

    def _take(self, overrides: Overrides) -> None:
        before, self._overrides = self._overrides, overrides
        kept, now = {each.id for each in overrides}, datetime.now(UTC)
        for old in (each for each in before if each.id not in kept):
            how = "expired" if old.expires <= now else "removed"
            log(logging.WARNING, "override_ended", f"{how}: {in_words(old)}", id=old.id, how=how)
        for new in (each for each in overrides if each not in before):
            log(logging.WARNING, "override", in_words(new), **new.model_dump(mode="json"))

    def _write(self) -> None:
        """A full disk does not stay the operator's hand."""
        partial, is_written = self._file.with_suffix(".partial"), self._home.lasts
        try:
            with partial.open("wb") as file:
                file.write(encoded(self._overrides))
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self._file)
        except OSError as error:
            is_written = False
            log(logging.ERROR, "overrides_not_stored", f"{self._file}: {error.strerror}")
        self.is_durable = is_written or self.share is not None
