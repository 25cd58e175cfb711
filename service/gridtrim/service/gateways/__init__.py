"""Turn field protocols into snapshots. `Link` is what an adapter reports to."""

from gridtrim.service.gateways.link import Link

__all__ = ["Link"]
