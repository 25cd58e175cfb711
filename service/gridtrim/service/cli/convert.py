"""`gridtrim convert`: write any network in our own format, and a points file to fill in."""

from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from pathlib import Path

from pydantic import Field

from gridtrim.schemas.errors import InputError
from gridtrim.service.cli.console import print_note
from gridtrim.service.cli.flags import NetworkArgument, add_flags, read_settings
from gridtrim.service.cli.output import check_distinct, open_output


class ConvertSettings(NetworkArgument):
    """The flags of `gridtrim convert`."""

    out: Path = Field(description="the network file to write, ending in .json, or -")
    points_template: Path | None = Field(None, description="also write a points file to fill in")
    measurements: Path | None = Field(
        None,
        description="write pandapower's measurement table to this folder, as points and readings",
    )
    force: bool = Field(False, description="replace a points file that exists")


def configure(parser: ArgumentParser) -> None:
    add_flags(parser, ConvertSettings)


def run(arguments: Namespace) -> None:
    options = read_settings(arguments, ConvertSettings)
    template = options.points_template
    if options.out.suffix.lower() != ".json" and str(options.out) != "-":
        raise InputError("the network is written as JSON; end its name with .json", options.out)
    check_distinct(options.out, template)
    folder = options.measurements
    for points in (template, folder and folder / "points.csv"):
        if points and points.is_file() and not options.force:
            raise InputError("it exists, and may have been filled in; --force replaces it", points)

    from gridtrim.engine.formats.native import network_json
    from gridtrim.engine.formats.networks import load_network, network_path
    from gridtrim.engine.formats.stored_state import import_report
    from gridtrim.engine.formats.template import points_template

    network = load_network(options.network, options.encoding)
    inputs = [network_path(options.network)]
    for note in (*network.notes, *import_report(network)):
        print_note(note)
    if folder:
        _write_measurements(inputs[0], options.encoding, folder)
    with ExitStack() as stack:
        stack.enter_context(open_output(options.out, inputs)).write(network_json(network))
        if template:
            file = stack.enter_context(open_output(template, inputs))
            file.write(points_template(network).encode())
    sizes = {
        "buses": network.buses.name,
        "switches": network.switches.name,
        "branches": network.branches.name,
    }
    print_note(", ".join(f"{len(names):,} {noun}" for noun, names in sizes.items()))


def _write_measurements(network: Path, encoding: str | None, folder: Path) -> None:
    from gridtrim.engine.formats.measurement_files import measurement_files

    files, note = measurement_files(network, encoding)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot be made: {error.strerror}", folder) from None
    for name, content in files.items():
        with open_output(folder / name, [network]) as file:
            file.write(content)
    print_note(note)
