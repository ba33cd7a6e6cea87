"""Test signals, and containers that only FFmpeg writes."""

import av
import numpy as np

LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 4: "4.0", 5: "5.0", 6: "5.1", 7: "6.1", 8: "7.1"}
LAYOUTS[16] = "hexadecagonal"


def noise(channels=2, frames=16000, seed=0):
    """Return samples that 16 bits hold exactly."""
    values = np.random.default_rng(seed).integers(-8000, 8000, (channels, frames))
    return (values / 32768).astype(np.float32)


def tones(channels=2, frames=32000, rate=16000):
    """Return a different tone in each channel, which lossy codecs keep."""
    pitches = 200 + 37 * np.arange(channels)[:, None]
    return (0.3 * np.sin(2 * np.pi * pitches * np.arange(frames) / rate)).astype(np.float32)


def encode(
    path, tracks, codec, rate=16000, video=False, options=None, coding=None, clock=None, tags=None
):
    """``clock(track, frame)`` gives the time of a frame, where it is not the frame's number."""
    with av.open(str(path), "w", options=options or {}) as container:
        container.metadata.update(tags or {})
        streams = [
            container.add_stream(codec, rate, layout=LAYOUTS[len(t)], options=coding or {})
            for t in tracks
        ]
        if codec == "wavpack":  # whose default is 8 bits
            streams[0].format = "s16p"
        if video:
            picture = container.add_stream("mpeg4", 5, width=32, height=32)
            black = av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8), "rgb24")
            container.mux([*picture.encode(black), *picture.encode()])
        for number, (stream, track) in enumerate(zip(streams, tracks, strict=True)):
            for start in range(0, track.shape[1], 1024):
                flat = track[:, start : start + 1024].T.reshape(1, -1).copy()
                frame = av.AudioFrame.from_ndarray(flat, "flt", LAYOUTS[len(track)])
                frame.sample_rate, frame.pts = rate, clock(number, start) if clock else start
                container.mux(stream.encode(frame))
            container.mux(stream.encode())
    return path


def cut(path, share=0.6):
    data = path.read_bytes()
    path.write_bytes(data[: int(share * len(data))])
    return path
