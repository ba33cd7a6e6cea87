"""The page, in a real browser."""

import io
import shutil
from dataclasses import replace

import numpy as np
import pytest
import soundfile

from torchive.evaluation import ReportItem, write_report
from torchive.io.report import coarse_curve, previews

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
    """A page that fails the test on any script error, or any request that is not for a file."""
    page, problems = browser.new_page(offline=True), []
    page.set_default_timeout(120_000)
    page.on("pageerror", problems.append)
    page.on("console", lambda message: problems.append(message.text))
    page.on("request", lambda r: r.url.startswith(("file:", "data:")) or problems.append(r.url))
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
    assert (page.title(), page.locator("img").count()) == ("torchive report", 2)
    assert page.locator("a").evaluate("a => a.href") == item.output.as_uri()
    assert "1,75 2,75 2,0 3,0" in page.locator("polygon").get_attribute("points")
    check_media(page)


def test_thousands_of_files_are_paged_searched_and_sorted(page, item, tmp_path, monkeypatch):
    monkeypatch.setattr("torchive.io.report.page._EMBEDDED", 1)
    items = [ReportItem(f"take {i}", scores={"si_sdr": i % 1000 + i / 1e4}) for i in range(5000)]
    items += [item, item, ReportItem("last", error="it is mono")]
    write_report(tmp_path / "é #1.html", items)
    page.goto((tmp_path / "é #1.html").as_uri())
    names = page.locator("h2")
    assert page.locator("#counts").text_content().startswith("5003 files: 5002 done, 1 failed")
    assert names.all_text_contents() == ["last", *(f"take {i}" for i in range(19))]
    page.click("#next")
    assert names.first.text_content() == "take 19"
    page.select_option("#order", label="Highest SI-SDR (dB) first")
    assert names.all_text_contents()[:3] == ["last", "take 4999", "take 3999"]
    page.select_option("#show", "failed")
    assert names.all_text_contents() == ["last"]
    page.select_option("#show", "all")
    page.fill("#search", "GOOD")
    assert page.locator("audio").first.get_attribute("src").endswith(".mp3")
    check_media(page)


def test_a_meeting_is_a_timeline_with_a_player_for_each_person(page, item, tmp_path):
    people = [
        replace(item, name=MARKUP, spans=[(0, 0.5), (1.5, 9)], warnings=["both", "own"]),
        replace(item, name="Bo", spans=[(0.5, 1)], warnings=["both"], reference_channel=1),
    ]
    write_report(tmp_path / "a.html", [ReportItem("panel", people=people)])
    page.goto((tmp_path / "a.html").as_uri())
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


def test_a_person_whose_track_cannot_be_played_has_their_preview(page, item, tmp_path):
    write_report(tmp_path / "a.html", [ReportItem("panel", people=[item])])
    item.output.write_text("no audio")
    page.goto((tmp_path / "a.html").as_uri())
    page.wait_for_function("() => document.querySelector('audio').duration > 1")
    assert "cannot be played" in page.locator(".person p").text_content()


def test_old_previews_are_removed_and_nothing_else(item, tmp_path, monkeypatch):
    monkeypatch.setattr("torchive.io.report.page._EMBEDDED", 0)
    write_report(tmp_path / "a.html", [item])
    assert len(list((tmp_path / "a_files").iterdir())) == 4
    (tmp_path / "a_files" / "mine.mp3").touch()
    write_report(tmp_path / "a.html", [])
    assert [path.name for path in (tmp_path / "a_files").iterdir()] == ["mine.mp3"]


def test_a_long_file_shows_where_the_output_is_loudest(tmp_path):
    time = np.arange(50 * 8000) / 8000
    before = np.sin(2 * np.pi * 1000 * time) * (time >= 35)
    soundfile.write(tmp_path / "in.wav", np.c_[0 * time, before], 8000, "FLOAT")
    soundfile.write(tmp_path / "out.wav", 0.1 * np.sin(9000 * time) * (abs(time - 35) < 10), 8000)
    preview = previews.read_preview([tmp_path / "in.wav"], 1, tmp_path / "out.wav")
    assert (preview.start, preview.seconds, len(preview.after)) == (25, 50, 20 * 16000)
    assert np.abs(preview.before[:150000]).max() == 0
    first, second = previews.spectrograms(preview.before, preview.after)
    assert first[:, -50].argmax() / len(first) * 8000 == 1000
    assert second.max() == pytest.approx(-20, abs=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("samples", [np.zeros(500), np.ones(1)])
def test_silent_and_tiny_files_have_a_preview(tmp_path, samples):
    soundfile.write(tmp_path / "a.wav", samples, 44100)
    preview = previews.read_preview([tmp_path / "a.wav"], 0, tmp_path / "a.wav")
    assert np.isfinite(previews.spectrograms(preview.before, preview.after)).all()
    assert soundfile.info(io.BytesIO(previews.as_mp3(preview.after))).samplerate == 16000


@pytest.mark.parametrize("length", [8, 160, 240, 14400])
def test_a_coarse_curve_keeps_each_moment_in_its_place(length):
    curve = coarse_curve(0.3 * (np.arange(length) >= length * 3 // 4))
    steps = min(length, 160)
    assert curve == [0] * (steps * 3 // 4) + [100] * (steps // 4)
