"""Choose the format of an export by its file's extension."""

from collections.abc import Callable
from pathlib import PurePath

from gridtrim.engine.formats.export.matpower import matpower_file
from gridtrim.engine.formats.export.pandapower import pandapower_file
from gridtrim.engine.formats.export.psse import raw_file
from gridtrim.engine.formats.export.tables import CaseTables, case_tables
from gridtrim.engine.formats.export.xiidm import xiidm_file
from gridtrim.engine.formats.extras import import_extra
from gridtrim.engine.network.model import Network
from gridtrim.engine.problem.estimate import Estimate

_WRITERS: dict[str, Callable[[CaseTables], bytes]] = {
    ".raw": raw_file,
    ".xiidm": xiidm_file,
    ".json": pandapower_file,
}


def check_extra(path: PurePath) -> None:
    """So that a long replay does not end in a missing library."""
    if path.suffix.lower() == ".json":
        import_extra("pandapower", "pandapower", path)


def export_case(network: Network, estimate: Estimate, path: PurePath) -> bytes:
    """Any other extension gives MATPOWER's text. Raises GridtrimError if no bus has a voltage."""
    write = _WRITERS.get(path.suffix.lower(), matpower_file)
    return write(case_tables(network, estimate, path.stem))
