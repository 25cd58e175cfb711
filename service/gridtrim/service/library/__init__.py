"""gridtrim from Python. `import gridtrim` gives its names; this `estimate` is the older one."""

from collections.abc import Iterator
from typing import Any

from gridtrim.schemas.results import Result
from gridtrim.service.library import recordings

__all__ = ["estimate"]


def estimate(network: Any, points: Any, snapshots: Any, **settings: Any) -> Iterator[Result]:
    """As `gridtrim.estimate`, with each result as a pydantic `Result`."""
    results = recordings.estimate(network, points, snapshots, **settings)
    return (result.to_pydantic() for result in results)
