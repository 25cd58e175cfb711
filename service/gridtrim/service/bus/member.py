"""An estimator's part on the bus, plain or with JetStream."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from nats.aio.msg import Msg
from starlette.types import ASGIApp

from gridtrim.schemas.settings import StreamSettings
from gridtrim.service.bus import subjects
from gridtrim.service.bus.durable import DurableIntake
from gridtrim.service.bus.lease import Lease
from gridtrim.service.bus.link import Link
from gridtrim.service.bus.mirror import Mirror
from gridtrim.service.bus.outlet import Outlet
from gridtrim.service.bus.relay import Responder
from gridtrim.service.bus.runs import messages_in
from gridtrim.service.bus.shared import SharedOverrides
from gridtrim.service.bus.vault import Vault
from gridtrim.service.live.service import Service
from gridtrim.service.publication import dumps


@asynccontextmanager
async def member_of(
    link: Link, service: Service, app: ASGIApp, settings: StreamSettings
) -> AsyncIterator[None]:
    name = dumps({"grid": link.grid})

    async def interrogate() -> None:
        # Whatever changed while nobody listened is not going to be reported again unasked.
        await link.client.publish(subjects.interrogate(link.grid), name)

    async def on_roll_call(message: Msg) -> None:
        if message.reply:
            await message.respond(name)

    async def on_snapshot(message: Msg) -> None:
        await service.intake.receive_all(messages_in(message)[0])

    link.listen(subjects.GRIDS, on_roll_call)
    outlet, responder = Outlet(link, service), Responder(link, service, app)
    # With no lease, every estimator of the grid is active, and only one may answer.
    link.listen(subjects.api(link.grid), responder.take, "" if settings.jetstream else "estimators")
    async with AsyncExitStack() as parting:
        if settings.jetstream:
            vault = Vault(link, settings)
            lease = Lease(link, vault, service, settings.lease(service.intake.framing.scan_s))
            shared = SharedOverrides(link, vault, service.desk)
            intake = DurableIntake(link, vault, service, interrogate, [lease.known, shared.known])
            Mirror(link, service.front)
            await parting.enter_async_context(link.running())
            parting.push_async_callback(lease.release)
            parting.push_async_callback(intake.finish)
        else:
            link.listen(subjects.all_scada(link.grid), on_snapshot)
            link.greetings.append(interrogate)
            await parting.enter_async_context(link.running())
        parting.push_async_callback(outlet.finish)
        yield
