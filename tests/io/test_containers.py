"""The order of channels, and the clock, in files that FFmpeg and libsndfile wrote."""

import io

import av
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from tests.io.media import encode, noise
from torchive.io import InputError, open_audio, read_audio, write_audio
from torchive.io.excerpts import Excerpts, read_span

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RATE = 16000


def whistles(channels):
    """Channel k holds 1000 + 500 k Hz."""
    pitches = 1000 + 500 * np.arange(channels)[:, None]
    return (0.3 * np.sin(2 * np.pi * pitches * np.arange(RATE // 2) / RATE)).astype(np.float32)


def order(path, channels=None):
    samples, rate = read_audio(path, channels=channels)
    pitches = np.abs(np.fft.rfft(samples)).argmax(1) * rate / samples.shape[1]
    return np.round((pitches - 1000) / 500).tolist()


def by_libsndfile(path, samples, subtype="VORBIS"):
    soundfile.write(path, samples.T, RATE, subtype, format="OGG")
    return path


@pytest.mark.parametrize(("channels", "family"), [(3, -1), (3, 1), (6, -1), (8, -1), (5, 255)])
def test_opus_comes_out_as_ffmpeg_put_it_in(tmp_path, channels, family):
    coding = {"mapping_family": str(family)}
    path = encode(tmp_path / "a.opus", [whistles(channels)], "libopus", coding=coding)
    assert order(path) == list(range(channels))


@pytest.mark.parametrize("name", ["a.opus", "a.webm"])
@pytest.mark.parametrize("channels", [5, 7])
def test_the_advice_for_an_order_that_is_not_marked_is_right(tmp_path, channels, name):
    path = encode(tmp_path / name, [whistles(channels)], "libopus")
    with pytest.warns(UserWarning, match="does not tell the order") as caught:
        open_audio(path)
        advice = str(caught[0].message).rpartition("--channels ")[2].split()[0]
        assert order(path, list(map(int, advice.split(",")))) == list(range(channels))


@pytest.mark.parametrize("subtype", ["VORBIS", "OPUS"])
def test_ogg_comes_out_as_libsndfile_put_it_in(tmp_path, subtype):
    assert order(by_libsndfile(tmp_path / "a.ogg", whistles(5), subtype)) == list(range(5))


def retagged(path, old, new):
    """Change the encoder's name, and mend the checksum of its page."""
    data = bytearray(path.read_bytes())
    at = data.index(old)
    data[at : at + len(old)] = new
    start, stop = data.rindex(b"OggS", 0, at), data.index(b"OggS", at)
    data[start + 22 : start + 26], check = bytes(4), 0
    for byte in data[start:stop]:
        check ^= byte << 24
        for _ in range(8):
            check = (check << 1) ^ (0x104C11DB7 if check >> 31 else 0)
    data[start + 22 : start + 26] = check.to_bytes(4, "little")
    path.write_bytes(data)
    return path


def test_vorbis_is_read_by_its_encoders_habit(tmp_path):
    path = by_libsndfile(tmp_path / "a.ogg", whistles(3)[[0, 2, 1]])
    assert order(retagged(path, b"libsndfile", b"Lavc61.3.1")) == [0, 1, 2]
    with pytest.warns(UserWarning, match="read as stored.*--channels 0,2,1"):
        assert order(retagged(path, b"Lavc61.3.1", b"a recorder")) == [0, 2, 1]


def test_an_lfe_channel_is_named_if_it_was_low_passed(tmp_path):
    for path, channel in (
        (encode(tmp_path / "a.m4a", [noise(6)], "aac"), 3),
        (encode(tmp_path / "a.opus", [noise(8)], "libopus", coding={"mapping_family": "1"}), 3),
        (by_libsndfile(tmp_path / "b.opus", noise(6), "OPUS"), 5),
    ):
        with pytest.warns(UserWarning, match=f"channel {channel} of .* LFE"):
            assert open_audio(path).lfe == (channel,)
        assert open_audio(path, channels=[0, 1]).lfe == ()
    assert open_audio(encode(tmp_path / "c.opus", [noise(6)], "libopus")).lfe == ()


@pytest.mark.parametrize("subtype", ["VORBIS", "OPUS"])
def test_a_chain_is_read_whole(tmp_path, subtype):
    links = [by_libsndfile(tmp_path / f"{i}.ogg", noise(2, 9000 + i, i), subtype) for i in (0, 1)]
    links.append(links[0])  # with the same serial number
    (path := tmp_path / "all.ogg").write_bytes(b"".join(link.read_bytes() for link in links))
    expected = np.concatenate([soundfile.read(link, dtype="float32")[0] for link in links]).T
    np.testing.assert_array_equal(read_audio(path)[0], expected)
    path.write_bytes(path.read_bytes() + by_libsndfile(links[1], noise(1)).read_bytes())
    with pytest.raises(InputError, match="chain of 4 Ogg streams that differ"):
        read_audio(path)


def test_ogg_streams_side_by_side(tmp_path):
    samples = whistles(3)
    assert order(encode(tmp_path / "a.ogg", list(samples[:, None]), "libopus")) == [0, 1, 2]
    with pytest.warns(UserWarning, match="2 audio tracks"):
        assert order(encode(tmp_path / "b.ogg", [samples[:1], samples[1:]], "libopus")) == [1, 2]


@pytest.mark.parametrize("name", ["a.mkv", "a.mov"])
def test_a_track_that_starts_late_keeps_its_place(tmp_path, name):
    samples = noise()
    path = encode(tmp_path / name, [samples], "pcm_s16le", video=True, clock=lambda _, t: t + 8000)
    np.testing.assert_array_equal(read_audio(path)[0], np.pad(samples, ((0, 0), (8000, 0))))
    tracks = [samples[:1], samples[1:, 1600:]]
    encode(path, tracks, "pcm_s16le", clock=lambda track, t: t + 1600 * track)
    samples[1, :1600] = 0
    np.testing.assert_array_equal(read_audio(path)[0], samples)


def test_a_gap_is_filled(tmp_path):
    def with_gap(frames):
        clock = lambda _, t: t + frames * (t >= 8192)  # noqa: E731
        return read_audio(encode(tmp_path / "a.mkv", [noise()], "pcm_s16le", clock=clock))[0]

    with pytest.warns(UserWarning, match=r"no audio for 1\.500 s at 0\.51 s"):
        np.testing.assert_array_equal(with_gap(24000), np.insert(noise(), [8192] * 24000, 0, 1))
    with pytest.raises(InputError, match="gap of 7200 s"):
        with_gap(7200 * RATE)


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    folder, samples = tmp_path_factory.mktemp("recordings"), noise(2, 90_000)
    for name in "a.wav", "a.flac":
        soundfile.write(folder / name, samples.T, 1000)
    return samples, [*folder.iterdir(), encode(folder / "a.mka", [samples], "pcm_s16le", 1000)]


@given(st.lists(st.tuples(st.integers(0, 89_999), st.integers(1, 5000)), max_size=6), st.data())
def test_excerpts_in_any_order_are_the_slices(recordings, spans, data):
    samples, paths = recordings
    with open_audio(data.draw(st.sampled_from(sorted(paths)))) as reader:
        excerpts = Excerpts(reader)
        for start, count in spans:
            span, expected = (start / 1000, (start + count) / 1000), samples[:, start:][:, :count]
            np.testing.assert_array_equal(np.hstack(list(excerpts.cut(span).blocks(700))), expected)
            np.testing.assert_array_equal(read_span(reader, span), expected)


@pytest.mark.parametrize(
    ("name", "bits", "subtype"),
    [
        ("a.wav", 16, "PCM_16"),
        ("a.wav", 24, "PCM_24"),
        ("a.wav", 32, "FLOAT"),
        ("a.flac", 16, "PCM_16"),
    ],
)
def test_bits(tmp_path, name, bits, subtype):
    write_audio(tmp_path / name, noise(), RATE, bits=bits)
    assert soundfile.info(tmp_path / name).subtype == subtype
    np.testing.assert_array_equal(soundfile.read(tmp_path / name)[0].T, noise())


def test_whole_numbers_never_clip(tmp_path):
    with pytest.warns(UserWarning, match="turned down by 6.0 dB"):
        write_audio(tmp_path / "a.wav", np.array([2.0, -1.0]), RATE, bits=16)
    np.testing.assert_allclose(soundfile.read(tmp_path / "a.wav")[0], [1, -0.5], atol=1e-4)


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT"])
@pytest.mark.parametrize("format", ["CAF", "W64"])
def test_headers_that_libsndfile_repeats_in_a_pipe(tmp_path, format, subtype):
    class Pipe(io.BytesIO):  # SoX gives libsndfile such a file.
        def seek(self, *_):
            return self.tell()

    soundfile.write(pipe := Pipe(), noise(3).T, RATE, subtype, format=format)
    (tmp_path / "in").write_bytes(pipe.getvalue())
    np.testing.assert_array_equal(read_audio(tmp_path / "in")[0], noise(3))


def test_lengths_that_a_pipe_left_open(tmp_path):
    path = encode(tmp_path / "a.wav", [noise()], "pcm_s24le", options={"rf64": "always"})
    data = path.read_bytes()
    path.write_bytes(data[:20] + bytes(24) + data[44:])  # FFmpeg leaves "ds64" empty.
    np.testing.assert_array_equal(read_audio(path)[0], noise())
    soundfile.write(path := tmp_path / "a.aiff", noise().T, RATE)
    data = path.read_bytes()
    at = data.index(b"SSND") + 4
    path.write_bytes(data[:at] + bytes.fromhex("7f000008") + data[at + 4 :])  # SoX's guess
    np.testing.assert_array_equal(read_audio(path)[0], noise())


@pytest.mark.parametrize("bits", [16, 24, 32])
def test_matroska_with_more_channels_than_ffmpeg_converts(tmp_path, bits):
    (path := tmp_path / "a.mka").write_bytes(matroska(noise(70, 2000), bits))
    np.testing.assert_array_equal(read_audio(path)[0], noise(70, 2000))


def matroska(samples, bits):
    """Mux the samples as they are, since FFmpeg's encoders would need its converter."""
    wav, file = io.BytesIO(), io.BytesIO()
    soundfile.write(wav, samples.T, RATE, {32: "FLOAT"}.get(bits, f"PCM_{bits}"), format="WAV")
    wav.seek(0)
    with av.open(wav) as source, av.open(file, "w", "matroska") as output:
        stream = output.add_stream_from_template(source.streams[0])
        for packet in source.demux():
            if packet.size:
                packet.stream = stream
                output.mux(packet)
    return file.getvalue()
