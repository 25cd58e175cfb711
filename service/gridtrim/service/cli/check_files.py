"""The files of `gridtrim check` as their author wrote them, and their match with a recording."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from gridtrim.engine.formats.corrected_points import corrected_table, findings, position_notes
from gridtrim.engine.formats.mistakes import Mistakes
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.formats.points import points_of_table, read_points_table
from gridtrim.engine.matching.search import find_corrections
from gridtrim.engine.measurements.frame import Frame
from gridtrim.schemas.audit import Mistake
from gridtrim.schemas.settings import ReplaySettings
from gridtrim.service.cli.console import print_note
from gridtrim.service.cli.flags import ModelFiles
from gridtrim.service.cli.output import open_output
from gridtrim.service.model import grid_name, make_model
from gridtrim.service.pipeline.replay import open_replay

FEWEST_FRAMES = 3  # of a long recording, up to twice as many; each round estimates them all


class CheckedFiles:
    """The network, the points file's cells and its points, and the model that they make."""

    def __init__(self, files: ModelFiles) -> None:
        self._files, mistakes = files, Mistakes(files.points)
        self.network = load_network(files.network, files.encoding)
        self._table = read_points_table(files.points, mistakes, files.encoding)
        self._points = points_of_table(self._table, self.network, mistakes)
        self.model = make_model(grid_name(files.network), self.network, self._points)

    def position_notes(self) -> Iterator[str]:
        return position_notes(self._table, self.network, self._points)

    def match(self, recording: Path, settings: ReplaySettings, out: Path | None) -> list[Mistake]:
        model = self.model
        with open_replay(recording, model.points, settings, print_note) as replay:
            frames = _spread(closed.frame for closed in replay.frames())
        found, unexplained = find_corrections(model.network, model.points, frames)
        if out:
            with open_output(out, self._files.inputs(recording)) as file:
                file.write(corrected_table(self._table, self._points, found).text().encode())
        return list(findings(self._points, found, unexplained))


def _spread(frames: Iterable[Frame]) -> list[Frame]:
    """A few, evenly spaced, with no need to know beforehand how many there are."""
    kept, stride = list[Frame](), 1
    for count, frame in enumerate(frames, 1):
        if count % stride == 0:
            kept.append(frame)
        if len(kept) == 2 * FEWEST_FRAMES:
            kept, stride = kept[1::2], 2 * stride
    return kept
