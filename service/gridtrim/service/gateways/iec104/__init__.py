"""IEC 60870-5-104."""

from gridtrim.service.gateways.iec104.client import read

__all__ = ["read"]
