"""Compare the C37.118 codec with tshark on captures: python .ci/captures.py FOLDER."""

import cmath
import math
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

from gridtrim.service.gateways.c37118 import frames

SHOWN = r"Phasor #\d+: .*?, *(\S+)[VA] ∠ *(\S+)°|actual frequency: ([\d.]+)|word #\d+: 0x(\w+)"


def tshark(capture, *words):
    command = ["tshark", "-r", capture, *words]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def ours(capture):
    """Each PMU's magnitudes and angles, frequency and digital words, frame after frame."""
    fields = "-e", "ip.src", "-e", "tcp.payload", "-e", "udp.payload"
    packets = tshark(
        capture, "-Y", "!tcp.analysis.retransmission && !icmp", "-T", "fields", *fields
    )
    buffers, config = defaultdict(bytearray), None
    for sender, *payload in map(str.split, packets.splitlines()):
        buffers[sender] += bytes.fromhex("".join(payload))
        for frame in frames.take_frames(buffers[sender]):
            if frame.type == frames.FrameType.CONFIGURATION_2:
                config = frames.configuration(frame)
            elif frame.type == frames.FrameType.DATA and config:
                for pmu in frames.data(frame, config):
                    for size, angle in map(cmath.polar, pmu.phasors):
                        yield from (size, math.degrees(angle))
                    yield pmu.frequency_hz
                    for bits in np.reshape(pmu.digitals, (-1, 16)):
                        yield bits @ 2 ** np.arange(16)


def theirs(capture):
    text = tshark(capture, "-Y", "synphasor && !icmp", "-V", "-O", "synphasor")
    for frame in text.split("IEEE C37.118 Synchrophasor Protocol, "):
        for *numbers, word in re.findall(SHOWN, frame) if frame.startswith("Data") else ():
            yield from [int(word, 16)] if word else map(float, filter(None, numbers))


captures = sorted(Path(sys.argv[1]).glob("*.pcap"))
assert captures
for capture in captures:
    shown = list(theirs(capture))
    assert shown
    np.testing.assert_allclose(list(ours(capture)), shown, atol=0.00051)  # it shows three decimals
    print(f"{capture.name}: {len(shown):,} values are as tshark shows them")
