import hashlib
import os
import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import psutil
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import wavfile

from tests.io.media import cut, encode, noise, tones
from torchive.io import AUDIO_SUFFIXES, InputError, natural_key, open_audio, read_audio

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def save(path, samples, rate=16000, **options):
    soundfile.write(path, samples.T, rate, **options)
    return path


@pytest.mark.parametrize(
    ("name", "bits"),
    [("22 *", 12), ("39 *", 16), ("43 *", 16), ("45 *", 16), ("60 *", 16)],
)
def test_flac_matches_the_checksum_in_its_header(shared_data, name, bits):
    (path,) = (shared_data / "formats").glob(name)
    samples, _ = read_audio(path)
    integers = (samples.T * 2 ** (bits - 1)).astype("<i2")
    assert hashlib.md5(integers.tobytes()).digest() == path.read_bytes()[26:42]


def test_every_kind_of_wav_matches_scipy(shared_data):
    paths = [p for p in (shared_data / "formats").iterdir() if p.suffix.lower() == ".wav"]
    assert len(paths) == 6
    for path in paths:
        with warnings.catch_warnings(action="ignore"):
            rate, expected = wavfile.read(path)
        offset, scale = {"u": (128, 128), "i": (0, 2**31), "f": (0, 1)}[expected.dtype.kind]
        samples, its_rate = read_audio(path)
        assert its_rate == rate
        np.testing.assert_allclose(samples.T, (expected.astype(float) - offset) / scale, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "rate", "frames"),
    [
        ("lena.m4a", 44100, 541151),
        ("stereo.mp3", 8000, 8000),
        ("stereo.opus", 8000, 8043),
        ("stereo.sph", 8000, 8000),
    ],
)
def test_other_formats(shared_data, name, rate, frames):
    path = shared_data / "formats" / name
    samples, its_rate = read_audio(path)
    assert (samples.shape, its_rate, samples.dtype) == ((2, frames), rate, np.float32)
    assert path.suffix in AUDIO_SUFFIXES
    if name != "lena.m4a":
        np.testing.assert_allclose(samples.T, soundfile.read(path)[0], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "codec", "channels"),
    [
        ("Réunion 1: vidéo.MP4", "aac", 2),
        ("a.mp4", "aac", 4),
        ("a.mkv", "wavpack", 8),
        ("a.mov", "pcm_s24le", 4),
        ("a.mkv", "flac", 8),
        ("a.mkv", "pcm_s16le", 16),
    ],
)
def test_audio_of_a_video(tmp_path, name, codec, channels):
    expected = tones(channels)
    samples, rate = read_audio(encode(tmp_path / name, [expected], codec, video=True))
    assert (samples.shape, rate) == (expected.shape, 16000)
    assert np.std(samples - expected, axis=1).max() < (0.03 if codec == "aac" else 1e-4)


def test_tracks_of_a_video(tmp_path):
    samples = noise(3)
    path = encode(tmp_path / "a.mov", list(samples[:, None]), "pcm_s16le", video=True)
    np.testing.assert_array_equal(read_audio(path)[0], samples)
    path = encode(tmp_path / "b.mov", [samples[:1], samples[1:]], "pcm_s16le")
    with pytest.warns(UserWarning, match="Track 1, with 2 channels.*--track N"):
        np.testing.assert_array_equal(read_audio(path)[0], samples[1:])
    with pytest.raises(InputError, match="no audio track"):
        read_audio(encode(tmp_path / "c.mp4", [], "aac", video=True))


@pytest.fixture(scope="module")
def microphones(tmp_path_factory):
    folder, samples = tmp_path_factory.mktemp("microphones"), noise(5, 9000)
    return samples, [
        save(folder / "a.wav", samples[:2]),
        save(folder / "b.flac", samples[2:3]),
        encode(folder / "c.m4a", [samples[3:]], "alac"),
    ]


@given(st.integers(50, 10000), st.lists(st.integers(0, 4), min_size=1, unique=True))
def test_blocks_of_any_size_and_any_channels_make_the_whole(microphones, size, channels):
    samples, paths = microphones
    with open_audio(paths, channels=channels) as reader:
        next(reader.blocks(7))  # a pass that is abandoned disturbs no other
        blocks = list(reader.blocks(size))
    assert {block.shape for block in blocks[:-1]} <= {(len(channels), size)}
    np.testing.assert_array_equal(np.concatenate(blocks, 1), samples[channels])


def test_closing_releases_the_files(microphones):
    def held():
        return {file.path for file in psutil.Process().open_files()} & set(map(str, microphones[1]))

    with open_audio(microphones[1]) as reader:
        blocks = reader.blocks(10)
        next(blocks)
        assert len(held()) == 3
    assert not held()


@pytest.mark.parametrize("name", ["a.flac", "a.mka"])
def test_blocks_take_constant_memory(tmp_path, name):
    path = encode(tmp_path / name, [np.zeros((2, 10**6), np.float32)], "flac")
    with open_audio(path) as reader:
        tracemalloc.start()
        frames = sum(block.shape[1] for block in reader.blocks(5000))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert frames == 10**6
    assert peak < 8 * frames / 10


@pytest.mark.parametrize(
    "suffix",
    ["wav", "rf64", "w64", "aiff", "caf", "au", "nist", "flac", "ogg", "opus", "mp3", "mka"],
)
def test_truncated_files_are_named_and_what_is_left_is_read(tmp_path, suffix):
    path = tmp_path / f"take.{suffix}"
    if suffix == "mka":
        encode(path, [noise(2, 64000)], "flac")
    else:
        options = {"format": "OGG", "subtype": "OPUS"} if suffix == "opus" else {}
        save(path, noise(2, 64000), **options)
    whole, _ = read_audio(path)
    with pytest.warns(UserWarning, match=f"take.{suffix} is truncated") as caught:
        reader = open_audio(cut(path))
        left = np.concatenate(list(reader.blocks(5000)), 1)
    assert len(caught) == 1
    assert 15000 < left.shape[1] < 40000
    assert reader.frames in (None, left.shape[1])
    np.testing.assert_allclose(left[:, :-1200], whole[:, : left.shape[1] - 1200], atol=1e-6)


def test_truncated_mp4(tmp_path):
    with pytest.raises(InputError, match="truncated"):
        read_audio(cut(encode(tmp_path / "index-last.m4a", [noise()], "aac")))
    path = encode(tmp_path / "a.m4a", [noise()], "aac", options={"movflags": "faststart"})
    with pytest.warns(UserWarning, match="truncated"):
        read_audio(cut(path))


def test_damage_in_the_middle_is_an_error(tmp_path):
    data = bytearray(save(tmp_path / "a.flac", noise(2, 64000)).read_bytes())
    data[60000:60100] = bytes(100)
    (tmp_path / "a.flac").write_bytes(data)
    with pytest.raises(InputError, match=r"a\.flac is damaged"):
        read_audio(tmp_path / "a.flac")


@pytest.mark.parametrize("size", [0, 4000])
def test_a_wav_that_was_never_closed_is_read_to_its_end(tmp_path, size):
    data = bytearray(save(tmp_path / "a.wav", noise()).read_bytes())
    data[4:8], data[40:44] = (size + 36).to_bytes(4, "little"), size.to_bytes(4, "little")
    (tmp_path / "a.wav").write_bytes(data)
    with pytest.warns(UserWarning, match="more audio than its header"):
        np.testing.assert_array_equal(read_audio(tmp_path / "a.wav")[0], noise())


@pytest.mark.skipif(os.name == "nt", reason="needs sparse files")
def test_a_plain_wav_whose_size_wrapped_at_4_gb(tmp_path):
    path = save(tmp_path / "a.wav", noise())
    os.truncate(path, path.stat().st_size + 2**32)
    with pytest.warns(UserWarning, match="passed 4 GB"), open_audio(path) as reader:
        assert reader.frames == 2**30 + 16000
        np.testing.assert_array_equal(next(reader.blocks(16000)), noise())
    path.unlink()


def test_piped_and_tagged_wavs_are_not_taken_for_broken(tmp_path):
    data = save(tmp_path / "a.wav", noise()).read_bytes()
    tag = b"iXML" + (9000).to_bytes(4, "little") + bytes(9000)
    for variant in (data[:40] + b"\xff" * 4 + data[44:], data + tag):
        (tmp_path / "a.wav").write_bytes(variant)
        np.testing.assert_array_equal(read_audio(tmp_path / "a.wav")[0], noise())


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_nan_is_located(tmp_path, value):
    samples = noise(3)
    samples[1, 8000] = value
    path = save(tmp_path / "a.wav", samples, subtype="FLOAT")
    with pytest.raises(InputError, match=r"a\.wav has NaN.*channel 1 at 0\.500 s"):
        list(open_audio(path).blocks(3000))
    np.testing.assert_array_equal(read_audio(path, channels=[0, 2])[0], samples[::2])


def test_merging(tmp_path):
    samples = noise()
    first = save(tmp_path / "a.wav", samples[:1])
    with pytest.warns(UserWarning, match=r"b\.wav is 100 samples .* shorter"):
        merged, _ = read_audio([save(tmp_path / "b.wav", samples[1:, :-100]), first])
    samples[1, -100:] = 0
    np.testing.assert_array_equal(merged, samples[::-1])
    with pytest.raises(InputError, match="differ in length"):
        open_audio([first, save(tmp_path / "c.wav", samples[1:, :8000])])
    with pytest.raises(InputError, match=r"16000 Hz and .*d\.wav has 8000 Hz"):
        open_audio([first, save(tmp_path / "d.wav", samples[1:], 8000)])


def test_natural_order():
    names = ["1.wav", "a²", "MIC1.wav", "mic2.wav", "Mic10.wav", "mic10b.wav"]
    assert sorted(reversed(names), key=natural_key) == names


@pytest.mark.parametrize(
    ("shape", "rate", "channels", "message"),
    [
        ((129, 10), 16000, None, "129 channels, and the limit is 128"),
        ((2, 10), 1_000_000, None, "1000000 Hz, outside"),
        ((2, 10), 10, None, "10 Hz, outside"),
        ((2, 0), 16000, None, "no samples"),
        ((2, 10), 16000, [0, 2], "no channel 2"),
        ((2, 10), 16000, [-1], "no channel -1"),
        ((2, 10), 16000, [1, 1], "once"),
    ],
)
def test_refused_on_opening(tmp_path, shape, rate, channels, message):
    with pytest.raises(InputError, match=message):
        open_audio(save(tmp_path / "a.wav", noise(*shape), rate), channels=channels)


@pytest.mark.parametrize("suffix", ["wav", "mp3", "flac", "m4a", "raw", "ogg"])
@pytest.mark.parametrize(
    "data", [b"", b"RIFF", b"hello\n" * 500, noise().tobytes()[:3000]], ids=len
)
def test_what_is_not_audio_is_named_and_nothing_is_printed(tmp_path, capfd, suffix, data):
    (tmp_path / f"x.{suffix}").write_bytes(data)
    with pytest.raises(InputError, match=rf"x\.{suffix}"):
        read_audio(tmp_path / f"x.{suffix}")
    assert capfd.readouterr() == ("", "")


def test_what_is_not_a_file(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_audio(tmp_path / "absent.wav")
    with pytest.raises(InputError, match="is a folder"):
        read_audio(tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_a_name_that_is_not_utf8(tmp_path):
    for path in save(tmp_path / "a.wav", noise()), encode(tmp_path / "a.m4a", [noise()], "alac"):
        renamed = path.rename(path.with_stem(os.fsdecode(b"caf\xe9")))
        np.testing.assert_array_equal(read_audio(renamed)[0], noise())


def test_torch_is_not_imported():
    code = "import sys, torchive.io, torchive.cli.evaluate, torchive.cli.demo; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"torch", "matplotlib"}.intersection(modules)
