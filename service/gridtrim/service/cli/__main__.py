"""`python -m gridtrim.service.cli` is the `gridtrim` command."""

import sys

from gridtrim.service.cli import main

sys.exit(main())
