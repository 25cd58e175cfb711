"""Synchrophasors by IEEE C37.118.2."""

from gridtrim.service.gateways.c37118.client import read

__all__ = ["read"]
