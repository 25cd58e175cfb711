"""gridtrim's own JSON network format, which `schemas.network` defines."""

from gridtrim.engine.formats.native.writer import network_json, write_network

__all__ = ["network_json", "write_network"]
