"""From messages to frames: decoding, clocks, held values and the frame buffer."""
