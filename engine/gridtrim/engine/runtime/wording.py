"""Lists of names, as messages give them."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator

MOST_NAMED = 6


def listed(names: Iterable[object], one: str = "", many: str = "") -> str:
    """A few names in a sentence, after the noun that fits their number."""
    texts = [str(name) for name in names]
    noun = one if len(texts) == 1 else many
    if len(texts) > MOST_NAMED + 1:
        texts[MOST_NAMED:] = [f"{len(texts) - MOST_NAMED} more"]
    joined = " and ".join([", ".join(texts[:-1]), texts[-1]]) if texts[1:] else "".join(texts)
    return f"{noun} {joined}".strip()


def ordinals(keys: Iterable[Hashable]) -> Iterator[int]:
    """Number the occurrences of each key, from 1."""
    seen = Counter[Hashable]()
    for key in keys:
        seen[key] += 1
        yield seen[key]
