"""The page, in a real browser."""

import io
import shutil
import threading
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from itertools import pairwise

import numpy as np
import pytest
import soundfile

from torchive.evaluation import ReportItem, write_report
from torchive.io.report import coarse_curve, from_record, previews

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
MARKUP = "</script><!--<img src=x onerror=\"document.title='ran'\">{{data}} & Zoë"


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    executable = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if not executable:
        pytest.skip("chromium is not on the PATH")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=executable, args=FLAGS)
        yield browser
        browser.close()


@pytest.fixture
def page(browser):
    """A page that fails the test on any script error, or a request that leaves the machine."""
    page, problems = browser.new_page(), []
    local = ("file:", "data:", "blob:", "http://127.0.0.1:")
    page.set_default_timeout(120_000)
    page.on("pageerror", problems.append)
    page.on("console", lambda message: problems.append(message.text))
    page.on("request", lambda r: r.url.startswith(local) or problems.append(r.url))
    yield page
    page.close()
    assert not problems


@pytest.fixture
def item(corpus, speech, tmp_path):
    corpus({"a #1?": speech[0]})
    output = tmp_path / "out" / "a #1?.wav"
    return ReportItem("good", mixture=(tmp_path / "mixture.wav",), output=output, pilot=[0, 1, 4])


def check_media(page):
    page.locator(".plot").nth(1).click(position={"x": 5, "y": 50})
    page.wait_for_function("() => document.querySelectorAll('audio')[1].currentTime > 0.1")
    page.wait_for_function("() => [...document.images].slice(0, 2).every(i => i.naturalHeight)")
    assert page.locator("audio").nth(1).evaluate("a => a.duration") == pytest.approx(2, abs=0.15)


def test_a_small_report_is_one_file_with_failures_first(page, item, tmp_path):
    items = [
        replace(item, name=MARKUP, warnings=[MARKUP], scores={"si_sdr_gain": 7.0, MARKUP: np.nan}),
        replace(item, name="gone \udce9", output=tmp_path / "gone.wav"),
        ReportItem("bad", error=MARKUP),
    ]
    write_report(tmp_path / "a.html", items, table=[["kind"], [MARKUP]])
    shutil.rmtree(tmp_path / "out")
    page.goto((tmp_path / "a.html").as_uri())
    assert page.locator("h2").all_text_contents()[:2] == ["bad", MARKUP]
    assert page.locator(".error").text_content() == f"Failed: {MARKUP}"
    assert page.locator("td").text_content() == MARKUP
    assert page.locator(".scores").text_content() == "gain (dB) +7.00"
    assert "no preview" in page.locator(".warning").last.text_content()
    assert (page.title(), page.locator("img").count()) == ("torchive report", 3)
    assert page.locator("a").evaluate("a => a.href") == item.output.as_uri()
    assert "1,75 2,75 2,0 3,0" in page.locator("polygon").get_attribute("points")
    check_media(page)


def test_thousands_of_files_are_paged_searched_and_sorted(page, item, tmp_path, monkeypatch):
    monkeypatch.setattr("torchive.io.report.page._EMBEDDED", 1)
    items = [ReportItem(f"take {i}", scores={"si_sdr": i % 1000 + i / 1e4}) for i in range(5000)]
    items += [item, item, ReportItem("last", error="it is mono")]
    items += [ReportItem("absent", error="no such file", missing=True)]
    write_report(tmp_path / "é #1.html", items)
    page.goto((tmp_path / "é #1.html").as_uri())
    names = page.locator("h2")
    assert page.text_content("#counts").startswith("5004 files: 5002 done, 1 failed, 1 missing")
    assert names.all_text_contents() == ["last", "absent", *(f"take {i}" for i in range(18))]
    page.click("#next")
    assert names.first.text_content() == "take 18"
    page.select_option("#order", label="Highest SI-SDR (dB) first")
    assert names.all_text_contents()[:2] == ["take 4999", "take 3999"]
    page.select_option("#show", "failed")
    assert names.all_text_contents() == ["last"]
    page.select_option("#show", "missing")
    assert page.locator(".error").all_text_contents() == ["Missing: no such file"]
    page.select_option("#show", "done")
    page.fill("#search", "#1?.WAV  good")
    assert names.all_text_contents() == ["good", "good"]
    assert page.locator("audio").first.get_attribute("src").endswith(".mp3")
    check_media(page)

    page.get_by_text("Open the output file").first.click()
    page.wait_for_url("**/*.wav")
    page.go_back()
    assert page.input_value("#search") == "#1?.WAV  good"
    assert names.all_text_contents() == ["good", "good"]


@pytest.fixture
def server(tmp_path):
    """The address of ``tmp_path`` on Python's own server, which ignores Range requests."""
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_meeting_is_a_timeline_with_a_player_for_each_person(page, item, tmp_path):
    people = [
        replace(item, name=MARKUP, spans=[(0, 0.5), (1.5, 9)], warnings=["both", "own"]),
        replace(
            item, name="Bo", spans=[(0.5, 1)], warnings=["both"], reference_channel=1, azimuth=-30.2
        ),
    ]
    write_report(tmp_path / "a.html", [ReportItem("panel", people=people)])
    page.goto((tmp_path / "a.html").as_uri())
    assert "azimuth -30°" in page.locator(".person").nth(1).text_content()
    assert page.locator(".timeline h3").all_text_contents() == [MARKUP, "Bo"]
    notes = ["Warning: both", f"Warning: {MARKUP}: own"]
    assert page.locator(".warning").all_text_contents() == notes
    assert (page.title(), page.locator("img").count()) == ("torchive report", 0)
    lane = page.locator(".lane").first.bounding_box()
    turns = [turn.bounding_box() for turn in page.locator(".lane rect").all()]
    shares = np.array([[turn["x"] - lane["x"], turn["width"]] for turn in turns]) / lane["width"]
    np.testing.assert_allclose(shares, [[0, 0.25], [0.75, 0.25], [0.25, 0.25]], atol=0.01)

    audio = page.locator("audio").nth(1)
    assert audio.evaluate("a => a.src") == item.output.as_uri()
    page.locator(".lane").nth(1).click(position={"x": lane["width"] / 2, "y": 5})
    page.wait_for_function("() => document.querySelectorAll('audio')[1].played.length")
    assert audio.evaluate("a => a.played.start(0)") == pytest.approx(1, abs=0.05)
    page.locator("summary").nth(1).click()
    assert page.locator(".pair figcaption").first.text_content() == "Before (channel 1)"


def test_the_page_works_on_a_phone_by_keyboard_and_without_range_requests(
    page, item, tmp_path, server
):
    # The track must be large, since a browser can seek in a file that arrives in one piece.
    soundfile.write(tmp_path / "long.wav", np.zeros(70 * 8000), 8000, "FLOAT")
    person = replace(item, output=tmp_path / "long.wav", spans=[(1, 30)])
    table = [[*"abcdefghijklmnopqrs", "gain (dB)"], [*["1000"] * 19, "+9.99"]]
    write_report(
        tmp_path / "a.html", [ReportItem("panel", people=[person]), item, item], table=table
    )
    page.set_viewport_size({"width": 390, "height": 700})
    page.goto(f"{server}/a.html")
    mean = page.get_by_text("+9.99").bounding_box()
    assert mean["x"] + mean["width"] < 390 == page.evaluate("document.body.scrollWidth")
    assert page.locator(".person audio").bounding_box()["width"] > 300
    labels = [label.bounding_box() for label in page.locator(".timeline .axis :visible").all()]
    assert min(b["x"] - a["x"] - a["width"] for a, b in pairwise(labels)) > 20

    lane = page.locator(".lane")
    lane.click(position={"x": lane.bounding_box()["width"] / 2, "y": 5})
    audio = page.locator("audio").first.element_handle()
    page.wait_for_function("a => a.played.length", arg=audio)
    assert audio.evaluate("a => a.played.start(0)") == pytest.approx(35, abs=0.3)

    page.set_viewport_size({"width": 900, "height": 400})
    page.focus("#page")
    for key in "Tab", "Enter", "Home", "ArrowRight":
        page.keyboard.press(key)
    assert audio.evaluate("a => [a.paused, a.currentTime]") == [True, 70 / 20]
    plot = page.locator(".plot").first
    plot.evaluate("plot => plot.scrollIntoView()")  # Its top is now under the toolbar.
    page.locator("summary").evaluate("summary => summary.focus({preventScroll: true})")
    page.keyboard.press("Tab")
    assert plot.evaluate("plot => plot === document.activeElement")
    assert plot.bounding_box()["y"] >= page.locator("nav").bounding_box()["height"]


def test_systems_stand_side_by_side_with_what_they_left_out(page, item, tmp_path, monkeypatch):
    monkeypatch.setattr("torchive.io.report.page._CLIP_SECONDS", 0.6)
    line = {"torchive": "9.9", "left_out": [[0.2, 0.7], [1.2, 1.6]], "azimuth": 45}
    line["settings"] = {"model": "/home/me/run/a.pt", "denoise": True, "activity": "/x", "bits": 16}
    item = replace(item, target=tmp_path / "target.wav")
    items = [
        ReportItem(
            name,
            systems=[
                replace(item, name="old", scores={"si_sdr_gain": old}),
                replace(item, name=MARKUP, scores={"si_sdr_gain": new}, **from_record(line)),
            ],
        )
        for name, old, new in [("better", 1, 3), ("worse", 6, 5)]
    ]
    write_report(tmp_path / "a.html", items)
    page.goto((tmp_path / "a.html").as_uri())
    made_by = "torchive 9.9, model run/a.pt, --denoise --activity --bits 16"
    assert page.text_content("#makers") == f"{MARKUP}: made by {made_by}"
    heights = "svg => [...svg.querySelectorAll('rect')].map(bar => bar.height.baseVal.value)"
    counts = [plot.evaluate(heights) for plot in page.locator("#plots svg").all()]
    assert [np.flatnonzero(bins).tolist() for bins in counts] == [[4, 23], [12, 20]]
    page.select_option("#order", label=f"Lowest gain (dB) of {MARKUP} less old first")
    card = page.locator("article").first
    assert card.locator("h2").text_content() == "worse"
    assert card.locator(".scores").last.text_content() == "gain (dB) +5.00azimuth 45°"
    captions = card.locator("figure:has(.plot) figcaption").all_text_contents()
    assert captions[:4] == ["Before (channel 0)", "Target", "After: old", "Removed: old"]
    old, new = (system.bounding_box() for system in card.locator(".system").all())
    assert old["y"] == new["y"]

    # The first span is a clip in the page, and the second is played from the recording.
    audio = card.locator(".left-out audio").element_handle()
    for label, source, played in ("0.2 s to", "data:", [0, 0.5]), ("1.2 s to", "file:", [1.2, 1.6]):
        card.get_by_text(label).click()
        page.wait_for_function("a => a.played.length && a.paused", arg=audio)
        assert audio.evaluate("a => a.src").startswith(source)
        start, end = audio.evaluate("a => [a.played.start(0), a.played.end(0)]")
        assert start == pytest.approx(played[0], abs=0.05) and end > played[1] - 0.05
    assert card.locator(".left-out rect").count() == 2


def test_a_person_whose_track_cannot_be_played_has_their_preview(page, item, tmp_path):
    write_report(tmp_path / "a.html", [ReportItem("panel", people=[item])])
    item.output.write_text("no audio")
    page.goto((tmp_path / "a.html").as_uri())
    page.wait_for_function("() => document.querySelector('audio').duration > 1")
    assert "cannot be played" in page.locator(".person p").text_content()


def test_old_previews_are_removed_and_nothing_else(item, tmp_path, monkeypatch):
    monkeypatch.setattr("torchive.io.report.page._EMBEDDED", 0)
    write_report(tmp_path / "a.html", [item])
    assert len(list((tmp_path / "a_files").iterdir())) == 6
    (tmp_path / "a_files" / "mine.mp3").touch()
    write_report(tmp_path / "a.html", [])
    assert [path.name for path in (tmp_path / "a_files").iterdir()] == ["mine.mp3"]


def test_a_long_file_shows_where_the_output_is_loudest(tmp_path):
    time = np.arange(50 * 8000) / 8000
    before = np.sin(2 * np.pi * 1000 * time) * (time >= 35)
    soundfile.write(tmp_path / "in.wav", np.c_[0 * time, before], 8000, "FLOAT")
    soundfile.write(tmp_path / "out.wav", 0.1 * np.sin(9000 * time) * (abs(time - 35) < 10), 8000)
    item = ReportItem("", mixture=[tmp_path / "in.wav"], output=tmp_path / "out.wav")
    preview = previews.read_preview([replace(item, reference_channel=1)])
    assert (preview.start, preview.seconds, len(preview.after[0])) == (25, 50, 20 * 8000)
    assert np.abs(preview.before[:75000]).max() == 0
    first, second = previews.spectrograms(preview.before, preview.after[0])
    assert first[:, -50].argmax() / len(first) * 4000 == 1000
    assert second.max() == pytest.approx(-20, abs=1)


@pytest.mark.parametrize("rate", [16000, 48000])
def test_previews_have_the_whole_band_and_what_was_removed(tmp_path, rate):
    kept, removed = (np.sin(np.pi * share * np.arange(rate)) / 4 for share in (0.95, 0.1))
    soundfile.write(tmp_path / "in.wav", kept + removed, rate, "FLOAT")
    soundfile.write(tmp_path / "out.wav", np.c_[removed, 3 * kept], rate, "FLOAT")
    item = ReportItem("", mixture=[tmp_path / "in.wav"], output=tmp_path / "out.wav")
    preview = previews.read_preview([replace(item, record={"channels": [1, 0]})])
    assert np.corrcoef(preview.removed[0], removed)[0, 1] > 0.999
    decoded, _ = soundfile.read(io.BytesIO(previews.as_mp3(preview.after[0], preview.rate)))
    assert decoded.std() > 0.7 * preview.after[0].std()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("samples", [np.zeros(500), np.ones(1)])
def test_silent_and_tiny_files_have_a_preview(tmp_path, samples):
    soundfile.write(tmp_path / "a.wav", samples, 44100)
    item = ReportItem("", mixture=[tmp_path / "a.wav"], output=tmp_path / "a.wav")
    preview = previews.read_preview([item])
    assert np.isfinite(previews.spectrograms(preview.before, *preview.removed)).all()
    assert soundfile.info(io.BytesIO(previews.as_mp3(preview.after[0], 44100))).samplerate == 48000


@pytest.mark.parametrize("length", [8, 160, 240, 14400])
def test_a_coarse_curve_keeps_each_moment_in_its_place(length):
    curve = coarse_curve(0.3 * (np.arange(length) >= length * 3 // 4))
    steps = min(length, 160)
    assert curve == [0] * (steps * 3 // 4) + [100] * (steps // 4)
