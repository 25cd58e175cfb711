"""Keep the operator's overrides, on disk and where a standby finds them."""

import asyncio
import hashlib
import logging
import os
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime, timedelta
from typing import get_args

from pydantic import ValidationError

from gridtrim.schemas.errors import InputError
from gridtrim.schemas.operation import (
    MAX_OVERRIDES,
    FirstAction,
    Override,
    OverrideRequest,
    StoredOverrides,
)
from gridtrim.service.live.data_directory import DataDirectory
from gridtrim.service.monitoring.logs import log
from gridtrim.service.pipeline.overrides import describe_override

Overrides = tuple[Override, ...]
# Stores a new list where a standby finds it, or raises.
ShareOverrides = Callable[[Overrides], Awaitable[None]]


class DamagedOverridesError(InputError):
    """The stored overrides cannot be read, and not because a later release wrote them."""


def encode_overrides(overrides: Overrides) -> bytes:
    is_first = all(each.action in get_args(FirstAction) for each in overrides)
    stored = StoredOverrides(version=1 if is_first else 2, overrides=list(overrides))
    return stored.model_dump_json(indent=1).encode()


def _subject(override: Override) -> tuple[str, str]:
    """Two overrides of one subject exclude each other."""
    return "disable_point" if override.action == "set_value" else override.action, override.target


def decode_overrides(stored: bytes, source: object) -> Overrides:
    try:
        return tuple(StoredOverrides.model_validate_json(stored).overrides)
    except ValidationError as error:
        problem = error.errors()[0]
        cause = f"{'.'.join(map(str, problem['loc'])) or 'the file'}: {problem['msg']}"
        if problem["loc"] == ("version",):
            raise InputError(f"{cause}; upgrade gridtrim", source) from None
        raise DamagedOverridesError(f"{cause}; mend or delete it", source) from None


class OverrideStore:
    """The overrides in force, and the file that stores them."""

    def __init__(self, directory: DataDirectory, has_copy: bool = False) -> None:
        """With `has_copy`, JetStream holds the overrides too, and replaces a damaged file."""
        self.is_durable = directory.is_persistent
        self._share: ShareOverrides | None = None
        self._directory, self._file = directory, directory.folder / "overrides.json"
        self.lock = asyncio.Lock()  # held from reading the list to storing its successor
        self._overrides: Overrides = ()
        try:
            if self._file.exists():
                self._overrides = decode_overrides(self._file.read_bytes(), self._file)
        except DamagedOverridesError:
            if not has_copy:
                raise
            kept = self._file.replace(self._file.with_suffix(".damaged"))
            message = (
                f"{self._file} is damaged, and was kept as {kept.name}; JetStream's copy is used"
            )
            log(logging.ERROR, "overrides_damaged", message)

    def share_through(self, share: ShareOverrides) -> None:
        """From now on, a change takes effect only after `share` has stored it."""
        self._share, self.is_durable = share, True

    def in_force(self) -> Overrides:
        """The overrides that have not expired. It is the same object until they change."""
        now = datetime.now(UTC)
        if any(override.expires <= now for override in self._overrides):
            self._take(tuple(each for each in self._overrides if each.expires > now))
        return self._overrides

    async def add(self, request: OverrideRequest) -> Override:
        now, key = datetime.now(UTC), f"{request.action} {request.target}"
        override = Override(
            **request.model_dump(exclude={"expires_in_s", "replace"}),
            id=hashlib.sha256(key.encode()).hexdigest()[:16],
            since=now,
            expires=now + timedelta(seconds=request.expires_in_s),
        )
        async with self.lock:
            before = self.in_force()
            old = next((each for each in before if _subject(each) == _subject(override)), None)
            if old and not request.replace:
                raise InputError(f"an override is in force already. {describe_override(old)}")
            others = [each for each in before if each is not old]
            if len(others) >= MAX_OVERRIDES:
                raise InputError(
                    f"there are {MAX_OVERRIDES} overrides; end some, or disable an RTU"
                )
            await self._store((*others, override))
        return override

    async def remove(self, key: str, since: datetime | None = None) -> bool:
        """With `since`, one that began at another time is not ended."""
        async with self.lock:
            before = self.in_force()
            for each in before:
                if each.id == key and since not in (None, each.since):
                    raise InputError(f"it has been replaced. {describe_override(each)}")
            others = tuple(each for each in before if each.id != key)
            if len(others) < len(before):
                await self._store(others)
        return len(others) < len(before)

    async def adopt(self, overrides: Overrides) -> None:
        """Put this list in force, and write it to the file."""
        self._take(tuple(each for each in overrides if each.expires > datetime.now(UTC)))
        await asyncio.to_thread(self._write)

    async def _store(self, overrides: Overrides) -> None:
        if self._share:
            await self._share(overrides)
        await self.adopt(overrides)

    def _take(self, overrides: Overrides) -> None:
        before, self._overrides = self._overrides, overrides
        kept, now = {each.id for each in overrides}, datetime.now(UTC)
        for old in (each for each in before if each.id not in kept):
            how = "expired" if old.expires <= now else "removed"
            message = f"{how}: {describe_override(old)}"
            log(logging.WARNING, "override_ended", message, id=old.id, how=how)
        for new in (each for each in overrides if each not in before):
            log(logging.WARNING, "override", describe_override(new), **new.model_dump(mode="json"))

    def _write(self) -> None:
        """An override takes effect even if it cannot be stored."""
        partial, is_written = self._file.with_suffix(".partial"), self._directory.is_persistent
        try:
            with partial.open("wb") as file:
                file.write(encode_overrides(self._overrides))
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self._file)
        except OSError as error:
            is_written = False
            log(logging.ERROR, "overrides_not_stored", f"{self._file}: {error.strerror}")
        self.is_durable = is_written or self._share is not None
