"""One tree of typed errors."""


class GridtrimError(Exception):
    """Anything that gridtrim raises on purpose."""


class InputError(GridtrimError):
    """Bad input or usage. The message names the place, the cause and the remedy."""

    def __init__(self, cause: str, source: object = None, line: int | None = None) -> None:
        place = [str(source)] if source is not None else []
        place += [f"line {line}"] if line is not None else []
        super().__init__(f"{', '.join(place)}: {cause}" if place else cause)
        self.cause, self.source, self.line = cause, source, line


class ConvergenceError(GridtrimError):
    """A power flow has no solution near its start."""
