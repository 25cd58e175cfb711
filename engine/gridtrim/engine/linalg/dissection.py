"""Nested dissection (George 1973) by METIS (Karypis and Kumar 1998), as a program of its own.

While METIS runs it holds the GIL, and its handler of SIGTERM crashes a process that has threads.
In come the count of vertices and a graph by rows, and out go the ranks, all as 64-bit integers.
"""

import sys
from array import array
from typing import cast

if __name__ == "__main__":
    import pymetis

    numbers = array("q", sys.stdin.buffer.read())
    split = numbers[0] + 2
    graph = pymetis.CSRAdjacency(numbers[1:split], numbers[split:])
    _, ranks = cast("tuple[list[int], list[int]]", pymetis.nested_dissection(graph))
    sys.stdout.buffer.write(array("q", ranks))
