"""`gridtrim feed`: play a recording onto NATS, with its own stamps."""

from argparse import ArgumentParser, Namespace
from contextlib import closing
from pathlib import Path

from pydantic import Field

from gridtrim.schemas.settings import (
    FrameSettings,
    GridName,
    NatsSettings,
    RecordingSettings,
    ScanSettings,
)
from gridtrim.service.cli.console import print_note, show_progress
from gridtrim.service.cli.flags import add_flags, read_settings


class FeedSettings(RecordingSettings, NatsSettings, ScanSettings):
    """The flags of `gridtrim feed`."""

    snapshots: Path = Field(description="the recording, as JSON Lines or a historian's CSV")
    points: str | None = Field(None, description="the points file, which a CSV recording needs")
    nats: str = Field(description=NatsSettings.model_fields["nats"].description)
    jetstream: bool = Field(False, description="send each snapshot until the stream has stored it")
    grid: GridName | None = Field(
        None, description="the grid to feed (default: the only one that is served on NATS)"
    )
    speed: float = Field(1.0, ge=0, description="times the recording's own pace; 0 never pauses")


def configure(parser: ArgumentParser) -> None:
    add_flags(parser, FeedSettings)


def run(arguments: Namespace) -> None:
    import asyncio

    asyncio.run(_feed(read_settings(arguments, FeedSettings)))


async def _feed(options: FeedSettings) -> None:
    import asyncio

    from gridtrim.service.intake.recording import Recording
    from gridtrim.service.messaging.connection import NatsAddress
    from gridtrim.service.messaging.feed import open_feed
    from gridtrim.service.messaging.schedule import FeedSchedule

    address, clock, sent = NatsAddress(options), asyncio.get_running_loop().time, 0
    with (
        closing(Recording(options.snapshots, options)) as recording,
        show_progress("snapshots") as progress,
    ):
        schedule = FeedSchedule(
            recording, FrameSettings(scan_s=options.scan_s), options.keep_going, options.points
        )
        async with open_feed(address, options.grid, print_note, options.jetstream) as feed:
            start = None
            for sent, (due, snapshot) in enumerate(schedule, 1):
                start = start or clock()
                if (pause := start + due / options.speed - clock() if options.speed else 0) > 0:
                    await asyncio.gather(feed.flush(), asyncio.sleep(pause))
                await asyncio.sleep(0)
                await feed.send(snapshot)
                progress(sent, recording.share_read())
    for remark in schedule.faults.remarks():
        print_note(remark)
    count = sum(schedule.faults.left_out.values())
    skipped = f", and skipped {count:,} that cannot be read" * bool(count)
    print_note(f"sent {sent:,} snapshots to the grid {feed.grid}{skipped}")
