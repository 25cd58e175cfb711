"""Connect an estimator to NATS, with or without JetStream."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from nats.aio.msg import Msg
from starlette.types import ASGIApp

from gridtrim.schemas.settings import StreamSettings
from gridtrim.service.api.relay import RelayResponder
from gridtrim.service.live.service import Service
from gridtrim.service.messaging import subjects
from gridtrim.service.messaging.batching import unbatch
from gridtrim.service.messaging.durable_intake import DurableIntake
from gridtrim.service.messaging.lease import Lease
from gridtrim.service.messaging.link import NatsLink
from gridtrim.service.messaging.overrides import SharedOverrides
from gridtrim.service.messaging.publisher import NatsPublisher
from gridtrim.service.messaging.stores import JetStreamStores
from gridtrim.service.messaging.subscriber import ResultSubscriber
from gridtrim.service.results.json_text import dumps


@asynccontextmanager
async def connected_to_nats(
    link: NatsLink, service: Service, app: ASGIApp, settings: StreamSettings
) -> AsyncIterator[None]:
    name = dumps({"grid": link.grid})

    async def interrogate() -> None:
        # Feeds report changes only once, so ask again for those that we may have missed.
        await link.client.publish(subjects.interrogate(link.grid), name)

    async def on_discovery(message: Msg) -> None:
        if message.reply:
            await message.respond(name)

    async def on_snapshot(message: Msg) -> None:
        await service.intake.receive_all(unbatch(message)[0])

    link.listen(subjects.GRIDS, on_discovery)
    publisher, responder = NatsPublisher(link, service), RelayResponder(link, service, app)
    service.publisher.subscribe(publisher.enqueue)
    # With no lease, every estimator of the grid is active, and only one may answer.
    link.listen(subjects.api(link.grid), responder.take, "" if settings.jetstream else "estimators")
    async with AsyncExitStack() as stack:
        if settings.jetstream:
            stores = JetStreamStores(link, settings)
            lease = Lease(link, stores, service, settings.lease(service.intake.framing.scan_s))
            shared = SharedOverrides(stores, service.overrides)
            intake = DurableIntake(link, stores, service, interrogate, [lease.known, shared.known])
            service.attach(intake, lease, shared.share)
            ResultSubscriber(service.serving).listen_on(link)
            jobs = publisher.publish_next, lease.maintain, lease.follow_model, shared.follow
            await stack.enter_async_context(link.running([*jobs, *intake.jobs]))
            stack.push_async_callback(lease.release)
            stack.push_async_callback(intake.finish)
        else:
            link.listen(subjects.all_scada(link.grid), on_snapshot)
            await stack.enter_async_context(link.running([publisher.publish_next], interrogate))
        stack.push_async_callback(publisher.finish)
        yield
