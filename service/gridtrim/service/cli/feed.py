"""`gridtrim feed`: play a recording onto the bus, with its own stamps."""

from argparse import ArgumentParser, Namespace
from contextlib import closing
from pathlib import Path

from pydantic import Field

from gridtrim.schemas.settings import BusSettings, FrameSettings, GridName, Leniency, ScanSettings
from gridtrim.service.cli.console import Progress, tell
from gridtrim.service.cli.flags import add_flags, read_settings


class FeedSettings(Leniency, BusSettings, ScanSettings):
    snapshots: Path = Field(description="the recording, as JSON Lines or a historian's CSV")
    points: str | None = Field(None, description="the points file, which a CSV recording needs")
    nats: str = Field(description=BusSettings.model_fields["nats"].description)
    jetstream: bool = Field(False, description="send each snapshot until the stream has stored it")
    grid: GridName | None = Field(
        None, description="the grid to feed (default: the only one that is served on the bus)"
    )
    speed: float = Field(1.0, ge=0, description="times the recording's own pace; 0 never pauses")


def configure(parser: ArgumentParser) -> None:
    add_flags(parser, FeedSettings)


def run(arguments: Namespace) -> None:
    import asyncio

    asyncio.run(_feed(read_settings(arguments, FeedSettings)))


async def _feed(options: FeedSettings) -> None:
    import asyncio

    from gridtrim.service.bus.connection import Address
    from gridtrim.service.bus.feeder import feeding
    from gridtrim.service.bus.schedule import Schedule
    from gridtrim.service.intake.recording import Recording

    address, clock, sent = Address(options), asyncio.get_running_loop().time, 0
    with (
        closing(Recording(options.snapshots, options)) as recording,
        closing(Progress("snapshots")) as progress,
    ):
        schedule = Schedule(
            recording, FrameSettings(scan_s=options.scan_s), options.keep_going, options.points
        )
        async with feeding(address, options.grid, tell, options.jetstream) as feeder:
            start = None
            for sent, (due, snapshot) in enumerate(schedule, 1):
                start = start or clock()
                if (pause := start + due / options.speed - clock() if options.speed else 0) > 0:
                    await asyncio.gather(feeder.flush(), asyncio.sleep(pause))
                await asyncio.sleep(0)
                await feeder.send(snapshot)
                progress.update(sent, recording.share_read())
    for remark in schedule.faults.remarks():
        tell(remark)
    count = sum(schedule.faults.left_out.values())
    skipped = f", and skipped {count:,} that cannot be read" * bool(count)
    tell(f"sent {sent:,} snapshots to the grid {feeder.grid}{skipped}")
