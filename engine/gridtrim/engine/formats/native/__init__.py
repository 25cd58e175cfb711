"""gridtrim's own JSON network format, which `schemas.network` defines."""

from gridtrim.engine.formats.native.reader import read_network
from gridtrim.engine.formats.native.writer import network_json, write_network

__all__ = ["network_json", "read_network", "write_network"]
