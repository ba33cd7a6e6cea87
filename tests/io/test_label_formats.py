"""Label files as their own libraries write them, and those that could be misread."""

import gzip
import json
import warnings
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchive.io import InputError, read_array, read_audio, read_labels, read_manifest

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TURNS = [(0.2, 1.9, "Zoë"), (1.0, 3.0, "Bo"), (2.4, 4.0, "Zoë")]
ZOE, BO = [(0.2, 1.9), (2.4, 4.0)], [(1.0, 3.0)]
WORDS = 'say "item [2]: 3"'


def clock(time, mark="."):
    return f"00:{int(time // 60):02}:{time % 60:06.3f}".replace(".", mark)


def textgrid(path, turns, form="long_textgrid"):
    praat = pytest.importorskip("praatio.textgrid")
    grid = praat.Textgrid()
    for name in {name for *_, name in turns}:
        intervals = [(a, b, WORDS) for a, b, who in turns if who == name]
        grid.addTier(praat.IntervalTier(name, intervals, 0, 999))
    grid.addTier(praat.PointTier("doors", [(1.5, "slam")], 0, 999))
    grid.save(str(path), form, includeBlankSpaces=True)


def elan(path, turns):
    document = pytest.importorskip("pympi").Elan.Eaf()
    document.add_linguistic_type("part", "Included_In")
    for name in {name for *_, name in turns}:
        document.add_tier(f"tx@{name}", part=name)
    document.add_tier("gesture", "part", parent=f"tx@{turns[0][2]}")
    document.add_annotation("gesture", 200, 300, "nod")
    for a, b, name in turns:
        document.add_annotation(f"tx@{name}", round(1000 * a), round(1000 * b), WORDS)
    path.unlink(missing_ok=True)
    document.to_file(str(path))


def captions(path, turns, cue="<v {}>hello: you</v>", form="vtt"):
    webvtt = pytest.importorskip("webvtt")
    cues = [webvtt.Caption(clock(a), clock(b), cue.format(name)) for a, b, name in turns]
    with path.open("w", encoding="utf-8") as file:
        webvtt.WebVTT(captions=cues).write(file, format=form)


def supervisions(path, turns):
    lhotse = pytest.importorskip("lhotse")
    lhotse.SupervisionSet.from_segments(
        lhotse.SupervisionSegment(f"u{i}", "meeting", a, round(b - a, 3), speaker=name, text=WORDS)
        for i, (a, b, name) in enumerate(turns)
    ).to_file(packed := path.with_suffix(".jsonl.gz"))
    path.write_bytes(gzip.decompress(packed.read_bytes()))


def as_json(row, wrap=lambda rows: rows):
    return lambda path, turns: path.write_text(json.dumps(wrap([row(*t) for t in turns]), indent=1))


def as_rows(row, header=""):
    return lambda path, turns: path.write_text(
        header + "".join(row(*t) + "\n" for t in turns), "utf-8"
    )


WRITERS = {
    "textgrid": textgrid,
    "short textgrid": lambda path, turns: textgrid(path, turns, "short_textgrid"),
    "elan": elan,
    "webvtt": captions,
    "zoom": lambda path, turns: captions(path, turns, "{}: hello"),
    "srt": lambda path, turns: captions(path, turns, "[{}]: hello", "srt"),
    "lhotse": supervisions,
    "whisperx": as_json(
        lambda a, b, n: {"start": a, "end": b, "speaker": n, "words": [{"start": 0, "end": 900}]},
        lambda rows: {"segments": rows, "language": "en"},
    ),
    "chime": as_json(
        lambda a, b, n: {"end_time": clock(b), "start_time": clock(a), "speaker": n, "ref": f"U{a}"}
    ),
    "chime-5": as_json(
        lambda a, b, n: {
            "start_time": {"original": clock(a + 1), "U01": clock(a)},
            "end_time": {"original": clock(b + 1), "U01": clock(b)},
            "speaker": n,
        }
    ),
    "seglst": as_json(
        lambda a, b, n: {"session_id": "meeting", "speaker": n, "start_time": a, "end_time": b}
    ),
    "stm": as_rows(
        lambda a, b, n: f"meeting 1 {n} {a} {b} <o,f0,male> 1 word",
        ";; comment\nmeeting 1 inter_segment_gap 0 0.2 <o,,unknown> x\n",
    ),
    "elan export": as_rows(
        lambda a, b, n: (
            f"tx\t{n}\t" + "".join(f"{clock(t)}\t{t:.3f}\t" for t in (a, b, b - a)) + "hi"
        )
    ),
    "participant": as_rows(
        lambda a, b, n: f"meeting,{n},{a},{b}", "session_id,participant,start,end\n"
    ),
}


@pytest.fixture
def read(tmp_path):
    def read(text, reader=read_labels, name="labels.txt", **options):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return reader(tmp_path / name, **options)

    return read


@pytest.fixture(scope="module")
def texts(tmp_path_factory):
    path, texts = tmp_path_factory.mktemp("labels") / "a", {}
    for name, write in WRITERS.items():
        write(path, TURNS)
        texts[name] = path.read_text("utf-8")
    return texts


@pytest.mark.parametrize("format", WRITERS)
def test_any_encoding_and_line_end_gives_the_same_spans(read, texts, format):
    for encoding in "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32":
        for newline in "\n", "\r\n", "\r":
            data = texts[format].replace("\n", newline).encode(encoding)
            for variant in data, gzip.compress(data):
                labels = read(variant, recording="meeting_U01.CH1")
                assert (labels.speakers, labels.select("Zoë")) == (["Bo", "Zoë"], (ZOE, BO))


@pytest.mark.parametrize("format", WRITERS)
@settings(max_examples=8)
@given(
    st.lists(
        st.tuples(st.integers(1, 9000), st.sampled_from(["A", "b2", "É"])), min_size=1, max_size=9
    )
)
def test_what_is_written_is_read_back(tmp_path_factory, format, draws):
    turns = [(10.0 * i, round(10 * i + ms / 1000, 3), who) for i, (ms, who) in enumerate(draws)]
    WRITERS[format](path := tmp_path_factory.getbasetemp() / "property", turns)
    labels = read_labels(path, recording="meeting_U01")
    found = [(*span, name) for name in labels.speakers for span in labels.select(name)[0]]
    assert sorted(found) == turns


@settings(max_examples=150)
@given(
    st.sampled_from(list(WRITERS)),
    st.floats(0, 1),
    st.integers(0, 400),
    st.text('"<>{}[]:,.-1e \n', max_size=3),
)
def test_damage_crashes_no_reader(tmp_path_factory, texts, format, place, lost, added):
    text, path = texts[format], tmp_path_factory.getbasetemp() / "damaged"
    at = int(place * len(text))
    path.write_text(text[:at] + added + text[at + lost :], "utf-8")
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        assert read_labels(path, recording="meeting") is not None


@pytest.mark.parametrize("format", ["textgrid", "short textgrid", "elan", "whisperx", "seglst"])
def test_a_truncated_file_is_refused(read, texts, format):
    lines = texts[format].strip().splitlines(keepends=True)
    for count in range(3, len(lines)):
        with pytest.raises(InputError):
            read("".join(lines[:count]))


def test_the_samples_beside_the_checkout(shared_data):
    paths = sorted((shared_data.parent / "inputs" / "labels").iterdir())
    assert [read_labels(p, recording="meeting").select("Ana") for p in paths] == [(ZOE, BO)] * 11


def test_tiers_that_are_no_speakers(read, texts):
    aligned = texts["textgrid"].replace('"Zoë"', '"Zoë - words"').replace('"Bo"', '"Zoë - phones"')
    assert read(aligned).speakers == ["Zoë"]
    head = 'File type = "ooTextFile"\n"TextGrid" 0 3 <exists> 1 "IntervalTier" "{}" 0 3 2\n'
    assert read(head.format("speaker") + '0 1 "Al" 1 3 "Bo"').speakers == ["Al", "Bo"]
    assert read(head.format("silences") + '0 1 "silent" 1 3 "sounding"').select() == ([(1, 3)], [])


def test_elans_offset_and_declared_encoding(read, texts):
    media = '<MEDIA_DESCRIPTOR MIME_TYPE="audio/x-wav" TIME_ORIGIN="500"/><TIME_ORDER>'
    assert read(texts["elan"].replace("<TIME_ORDER>", media)).select("Bo")[0] == [(1.5, 3.5)]
    body = texts["elan"].partition("?>")[2].replace("Zoë", "Łucja")
    data = f'<?xml version="1.0" encoding="ISO-8859-2"?>{body}'.encode("iso-8859-2")
    assert read(data).speakers == ["Bo", "Łucja"]


def test_a_broken_cue_is_not_skipped(read, texts):
    with pytest.raises(InputError, match=r"line 6.*cue's times"):
        read(texts["webvtt"].replace("01.000 -->", "01.000 ->"))


def test_what_looks_like_something_else_is_read_rightly(read):
    assert read("speaker,start,end\n#1,0.2,1.9\nBo,1,3\n#1,2.4,4\n").select("#1") == (ZOE, BO)
    assert read("start\tend\ttext\n200\t1900\ta b\n2400\t4000\tc\n").select() == (ZOE, [])
    assert read("start,end,text\n1,3,well, yes\n").select() == (BO, [])
    two = "session_id,start,end,speaker\nmeeting,1,3,Bo\nlunch,4,5,Bo\n"
    assert read(two, recording="meeting").select() == (BO, [])
    assert read("Ana Lopez 0.2 1.9\nBo Li 1 3\n").speakers == ["Ana Lopez", "Bo Li"]
    assert read(
        "start,end,speaker,role,p\n0,1,Al,host,.3\n1,2,Al,host,.4\n2,3,Bo,guest,.5"
    ).speakers


@pytest.mark.parametrize(
    ("text", "reader", "message"),
    [
        (
            "Sprecher,start,end\nAl,0,1\nBo,1,2\n",
            read_labels,
            "'Sprecher' is ignored.*'Al' and 'Bo'",
        ),
        ("day,speaker,start,end\n1,Al,0,1\n2,Al,1,2\n", read_labels, "'day' is ignored"),
        ("0\t1\tAl\tlunch\n1\t2\tAl\tdinner\n", read_labels, "'number 4' is ignored"),
        (
            '{"start":0,"end":1,"voice":"A"}\n{"start":1,"end":2,"voice":"B"}',
            read_labels,
            "'voice'",
        ),
        ("speaker,start,end\n#Al,0,1\nBo,1,2\n", read_labels, "line 2.*skipped as a comment"),
        ("start,end,speaker,text\n0,900,Al,hi\n", read_labels, "read in milliseconds"),
        ("speaker,start,end\n#1,soon,1\nBo,1,2\n", read_labels, "line 2.*skipped as a comment"),
        ("speaker,start,end\nBo,1,2\nTotal,1,2\n", read_labels, "line 3.*no span"),
        ("name,x,y\nm1,.1,0\nm2,0,.1\nYhteensä,.1,.1\n", read_array, "line 4.*If it sums up"),
        ("mixture,rttm\na.wav,a.txt\n", read_manifest, "'rttm' is ignored.*'activity'"),
        (
            "mixture,who_when\na.wav,a.TextGrid\n",
            read_manifest,
            "'who_when' is ignored.*'activity'",
        ),
        ("mixture,speaker_name\na.wav,Al\n", read_manifest, "'speaker_name'.*'speaker'"),
        ("mixture,start\na.wav,3\n", read_manifest, "'start' is ignored.*'offset'"),
    ],
)
def test_nothing_that_matters_is_dropped_in_silence(read, text, reader, message):
    with pytest.warns(UserWarning, match=message):
        read(text, reader)


def test_a_recording_that_is_spelt_two_ways(read):
    with pytest.warns(UserWarning, match="'MEETING', '' are left out"):
        read("file,start,end\nmeeting,0,1\nMEETING,1,2\n,2,3\nlunch,3,4", recording="meeting")


def test_labels_of_another_recording_and_a_row_of_totals(read):
    with pytest.warns(UserWarning, match="describes the recording 'lunch', not 'meeting'"):
        read("SPEAKER lunch 1 0.2 1.7 <NA> <NA> Ana <NA> <NA>", recording="meeting")
    with pytest.warns(UserWarning, match="Total.*no microphone"):
        assert len(read("name,x,y\nm1,.05,0\ncentre,0,0\nTotal,.05,0\n", read_array)) == 2


@pytest.mark.parametrize(
    ("text", "reader", "message"),
    [
        ("AKER a 1 0.2 1.7 <NA> <NA> Al\nSPEAKER a 1 1 2 <NA> <NA> Bo <NA>", read_labels, "line 1"),
        ("Al-01 meeting 0.2 1.9\nAl-02 meeting 2.4 4.0\n", read_labels, "seems to be Kaldi's 'seg"),
        ("id,mixture\na,a.wav\n", read_labels, "seems to be a manifest"),
        (
            '{"id": "a", "start": 0, "duration": 1, "supervisions": []}',
            read_labels,
            "Lhotse CutSet",
        ),
        (b"RIFF\0\0\0\0WAVE", read_labels, "seems to be audio"),
        (b"PK\3\4\0\0", read_manifest, "seems to be a spreadsheet"),
        ("start,end,speaker\n0,1,Al\n", read_manifest, "table of spans. Give it to --activity"),
        ('{"id": "a", "sources": []}', read_manifest, "seems to be Lhotse's recordings"),
        ("start,end\n0.2,0.9\n1,1.2\n", read_array, "seems to be a table of spans"),
        ("x,y\n0,0\n0.1,0\n", read_audio, "microphone positions. Give it to --array"),
    ],
)
def test_a_message_says_what_a_file_seems_to_be(read, text, reader, message):
    with pytest.raises(InputError, match=message), warnings.catch_warnings(action="ignore"):
        read(text, reader)


def grid(**tiers):
    """Return a short TextGrid in which each tier has a mark for each second."""
    text = f'File type = "ooTextFile"\n"TextGrid" 0 9 <exists> {len(tiers)}\n'
    for name, marks in tiers.items():
        text += f'"IntervalTier" "{name}" 0 9 {len(marks)}\n'
        text += "".join(f'{i} {i + 1} "{mark}"\n' for i, mark in enumerate(marks))
    return text


def rttm(*ends):
    return "".join(f"SPEAKER m 1 {2 * i} 1 <NA> <NA> {end}\n" for i, end in enumerate(ends))


def eaf(*marks):
    slots = (f'<TIME_SLOT TIME_SLOT_ID="{i}" TIME_VALUE="{i}000"/>' for i in range(len(marks) + 1))
    notes = (
        f'<ALIGNABLE_ANNOTATION TIME_SLOT_REF1="{i}" TIME_SLOT_REF2="{i + 1}">\n'
        f"<ANNOTATION_VALUE>{mark}</ANNOTATION_VALUE></ALIGNABLE_ANNOTATION>"
        for i, mark in enumerate(marks)
    )
    body = f'{"".join(slots)}<TIER TIER_ID="A">{"".join(notes)}</TIER>'
    return f"<ANNOTATION_DOCUMENT>{body}</ANNOTATION_DOCUMENT>"


FIRST, SECOND, BOTH = [(0, 1)], [(2, 3)], [(0, 1), (2, 3)]
ALIGNED = {"A - words": ["hi", "", "ho"], "A - utterances": ["hi ho"] * 3, "B - utterances": ["x"]}


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("a.TextGrid", grid(VAD=["speech", "non-speech", "speech"]), {None: BOTH}),
        ("a.TextGrid", grid(A=["hi", "Non-speech"], VAD=["speech"]), {"A": FIRST}),
        ("a.TextGrid", grid(**ALIGNED), {"A": BOTH, "B": FIRST}),
        ("a.TextGrid", grid(**{"ORT-MAU": ["hi"], "MAU": ["h", "<p:>"]}), {None: FIRST}),
        ("a.txt", "0\t1\tspeech\n1\t2\tnon-speech\n2\t3\tspeech\n", {"speech": BOTH}),
        ("a.txt", "tmin\ttier\ttext\ttmax\n0\tA\tsounding\t1\n1\tA\tsilent\t2\n", {"A": FIRST}),
        ("a.txt", '0\t1\t[[A]]"So; 1, 2\n1\t2\tWho?\n2\t3\t[[B]]\n', {"A": FIRST, "B": SECOND}),
        ("a.aud", "0.0\t1.0\tShall we begin?\n2.0\t3.0\tYes.\n", {None: BOTH}),
        ("a.eaf", eaf("sounding", "silent", ""), {"A": BOTH}),
        ("a.aud", "0.0\t1.0\tAna\n2.0\t3.0\tBo\n", {"Ana": FIRST, "Bo": SECOND}),
        ("a.rttm", rttm("A 1", "A 0.8"), {"A": BOTH}),
        ("a.rttm", rttm("A 0 <NA>", "A 1e-05 3"), {"A": BOTH}),
        ("a.rttm", rttm("Speaker 0", "Speaker 1"), {"Speaker 0": FIRST, "Speaker 1": SECOND}),
        ("a.rttm", rttm("Seat 1 <NA>", "Seat 2 <NA>"), {"Seat 1": FIRST, "Seat 2": SECOND}),
        ("a.rttm", rttm("G 0 <NA> <NA>", "G 1 <NA> <NA>"), {"G 0": FIRST, "G 1": SECOND}),
        ("a.csv", 'text,start,end,who\n"a\n\n# ""b""\nc",0,1,A\nd,2,3,A\n', {"A": BOTH}),
        ("a.csv", 'start;end;who;text\n0;1;A;"a\n1,000 b"\n2;3;A;"c\nd"\n', {"A": BOTH}),
        ("a.tsv", 'start\tend\ttext\n0\t1\t"Well,\n2\t3\tyes."\n', {None: BOTH}),
    ],
)
def test_what_detectors_aligners_and_transcribers_write(tmp_path, name, text, expected):
    (tmp_path / name).write_text(text)
    labels = read_labels(tmp_path / name)
    assert {who: labels.select(who)[0] for who in labels.speakers or [None]} == expected
