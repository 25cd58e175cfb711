"""`gridtrim schema`: print the JSON Schema of the network format."""

import json
from argparse import ArgumentParser, Namespace

from gridtrim.schemas.network import json_schema


def configure(parser: ArgumentParser) -> None:
    parser.epilog = None  # it has no flags, and so no variables


def run(arguments: Namespace) -> None:
    print(json.dumps(json_schema(), indent=2))
