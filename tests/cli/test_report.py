"""The report of `dups --html`, as a real browser shows it."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from drawings import blobs, camera_tags, needs_unix_names, photo, put, save
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import hashstore
from hashstore.cli.report import differences
from hashstore.cli.report import page as report_page

MARKUP = """</p></li><script>document.title='ran'</script><img src=x onerror="alert(1)">&amp;"""


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    found = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    if not (program := next(filter(None, found), None)):
        pytest.skip("needs Chromium on the PATH")
    quiet = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=quiet)


@pytest.fixture
def report(cli, browser):
    """Write the report of index i and open it. It must fetch nothing, and break no policy."""
    context = browser.new_context(offline=True)
    context.set_default_timeout(120_000)
    requests, complaints = [], []

    def run(radius, *flags):
        result = cli("dups", "s", "i", "-r", radius, "--html", "report.html", *flags)
        assert result.out == ""
        page = context.new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(Path("report.html").resolve().as_uri())
        return page

    yield run
    context.close()
    assert [url for url in requests if not url.startswith("data:")][1:] == complaints == []


def texts(page, selector):
    return page.locator(selector).all_text_contents()


def add_pictures(cli):
    cli("add", "s", "i", "p", "--encode", "phash", "--threads", 1)


def contents(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in Path(folder).iterdir()}


def test_pictures_are_shown_upright_with_the_best_copy_first(cli, report, stored):
    small = save("p/a small.jpg", 1, (120, 90), quality=20)
    best = save("p/b #1 &amp; '%41.png", 1, (640, 480))
    exif = Image.Exif()
    exif[0x0112] = 6
    blobs(1, (320, 240)).rotate(90, expand=True).save("p/c.jpg", exif=exif)
    save("p/alone.jpg", 2)
    before = contents("p")
    add_pictures(cli)

    page = report(8)

    keys = [best, str(Path("p/c.jpg").resolve()), small]
    assert texts(page, ".key") == keys
    codes = {key: int.from_bytes(code) for key, code, _ in stored()}
    distances = [str((codes[key] ^ codes[best]).bit_count()) for key in keys[1:]]
    assert [label.split()[0] for label in texts(page, "li > b")] == ["Best", *distances]
    size = round(os.path.getsize(best) / 1000)
    assert texts(page, ".facts")[0].startswith(f"640 \N{MULTIPLICATION SIGN} 480 · {size} kB")
    decoded = "all => Promise.all(all.map(i => i.decode().then(() => i.naturalHeight)))"
    assert page.locator("img").evaluate_all(decoded) == [180, 180, 90]
    assert page.locator("a").first.get_attribute("href") == Path(best).as_uri()
    assert contents("p") == before


@needs_unix_names
def test_a_file_that_is_gone_or_changed_is_never_the_best_copy(cli, report):
    gone, changed = save("p/a.png", 1, (400, 300)), save("p/b.png", 1, (320, 240))
    left = save("p/caf\udce9.png", 1)
    add_pictures(cli)
    os.remove(gone), save(changed, 5)

    page = report(8)

    assert texts(page, ".key") == [left.replace("\udce9", "\\udce9"), gone, changed]
    assert page.locator("img").count() == 1
    assert ["gone" in text for text in texts(page, ".fault")] == [True, False]
    assert "2 files" in texts(page, ".notice")[0]


@needs_unix_names
def test_a_link_is_never_a_better_copy_than_its_target(cli):
    target = save("originals/a.png", 1)
    os.mkdir("p")
    os.symlink(target, "p/a.png")
    add_pictures(cli)
    cli("add", "s", "i", "originals", "--threads", 1)
    cli("dups", "s", "i", "-r", 0, "--html", "out")
    assert f'Best copy</b><p class="key">{target}<' in Path("out").read_text("utf-8")


@pytest.mark.parametrize(("encoder", "radius"), [("simhash", 16), ("shingles", 0.4)])
@pytest.mark.parametrize("source", ["table", "folder"])
def test_texts_have_their_differences_marked(cli, report, source, encoder, radius):
    middle = " ".join(f"word{number}" for number in range(30))
    passages = {"a": f"The old mill {middle} {MARKUP}", "b": f"The new mill {middle} {MARKUP} end"}
    passages["c"] = passages["a"]
    os.mkdir("d")
    for key, text in passages.items():
        Path("d", key).write_text(text)
    Path("t.tsv").write_text("id\tbody\n" + "".join(f"{k}\t{t}\n" for k, t in passages.items()))
    given = ["d"] if source == "folder" else ["t.tsv", "--text-column", "body"]
    cli("add", "s", "i", *given, "--encode", encoder, "--threads", 1)

    page = report(radius)

    assert texts(page, ".passage")[::2] == [passages["a"]] * 2
    assert (texts(page, "main del"), texts(page, "main ins")) == (["old "], ["new ", "end"])
    assert texts(page, "li > b")[2] == f"0{' bits' * (encoder == 'simhash')} apart, same text"
    assert page.locator("script, img").count() == 0


def test_keys_and_payloads_stay_text_and_filters_apply(report):
    with hashstore.open("s") as store:
        payloads = [{"year": 1, "note": "<b>x</b>"}, {"year": 1}, {"year": 2}]
        store.codes("i", 8).add_many([0, 3, 1], [MARKUP, "a\0\u202eb", "c"], payloads)

    page = report(2, "--where", "year<2")

    assert texts(page, ".key") == [MARKUP, "a\\x00\\u202eb"]
    assert "<b>x</b>" in texts(page, ".payload")[0]
    assert texts(page, "li > b") == ["First", "2 bits apart"]
    assert page.title() == "Duplicates in i" and page.locator("script, img").count() == 0
    assert "where year<2" in page.inner_text("header")


@pytest.mark.parametrize(
    ("fill", "radius", "label"),
    [
        (lambda s: s.vectors("i", 2).add_many([[0, 0], [0.3, 0.4], [9, 9]]), 1, "0.5 apart"),
        (lambda s: s.codes("i", 8, metric="tanimoto").add_many([15, 7]), 0.3, "0.25 apart"),
        (
            lambda s: s.codes("i", 8, multi=True).add_many([0, 255, 254], ["a", "a", "b"]),
            1,
            "1 bit apart",
        ),
    ],
    ids=["vectors", "tanimoto", "multi"],
)
def test_distances_are_those_of_the_index(report, fill, radius, label):
    with hashstore.open("s") as store:
        fill(store)
    assert texts(report(radius), "li > b") == ["First", label]


def test_ten_thousand_groups_open_a_section_at_a_time(report):
    codes = np.random.default_rng(0).integers(1 << 63, size=10_000)
    with hashstore.open("s") as store:
        store.codes("i", 64).add_many(np.concatenate([codes, codes ^ 1, codes[-1:].repeat(58)]))

    page = report(1)

    visible = "all => all.filter(one => one.checkVisibility()).length"
    assert page.evaluate("document.querySelectorAll('article').length") == 10_000
    assert page.evaluate(f"({visible})([...document.querySelectorAll('article')])") == 100
    assert "60 items, of which 10 left out" in page.inner_text("#group-1 h2")
    assert "Left out: 10 items" in page.inner_text(".notice")
    page.click("details:last-child > summary")
    assert page.is_visible("#group-10000")


def test_the_report_says_what_its_limits_left_out(cli, report, monkeypatch):
    for number in range(7):
        save(f"p/{number}.png", min(number // 2, 2))
    add_pictures(cli)
    monkeypatch.setattr(report_page, "MOST_GROUPS", 2)
    monkeypatch.setattr(report_page, "MOST_THUMBNAIL_BYTES", 10_000)

    page = report(0)

    assert texts(page, "h2 small") == ["3 pictures", "2 pictures"]
    groups, thumbnails = texts(page, ".notice")
    shown = page.locator("img").count()
    assert "smallest 1 group" in groups and 0 < shown < 5 and f"last {5 - shown} " in thumbnails


def test_a_report_replaces_only_a_report(cli):
    picture = save("p/a.png", 0)
    add_pictures(cli)
    before = contents("p")
    assert "not a report" in cli("dups", "s", "i", "-r", 1, "--html", picture, status=1).err
    assert contents("p") == before
    for _ in range(2):
        cli("dups", "s", "i", "-r", 1, "--html", "out")
    assert "No duplicates" in Path("out").read_text("utf-8")
    cli("dups", "s", "i", "-r", 1, "--html", "out", "--json", status=2)
    assert "no/out" in cli("dups", "s", "i", "-r", 1, "--html", "no/out", status=1).err


WORDS = st.lists(st.sampled_from(["a ", "bb ", "c\n", "雪 ", ", "]), max_size=30).map("".join)


@given(WORDS, WORDS)
def test_marks_turn_either_text_into_the_other(first, second):
    marked = differences.marked(first, second)

    def without(dropped, kept):
        pieces = marked.replace(f"</{dropped}>", f"<{dropped}>").split(f"<{dropped}>")
        return "".join(pieces[::2]).replace(f"<{kept}>", "").replace(f"</{kept}>", "").split()

    assert (without("ins", "del"), without("del", "ins")) == (first.split(), second.split())


def test_a_change_deep_in_a_long_text_is_shown_with_its_context():
    words = [f"w{number}" for number in range(50_000)]
    marked = differences.marked(" ".join(words), " ".join(words).replace("w30000", "new"))
    assert "w29999 <del>w30000 </del><ins>new </ins>w30001" in marked
    assert len(marked) < 1000 and marked.count("left out") == 2


def test_the_report_shows_what_removable_lists_and_why(cli, report):
    with hashstore.open("s") as store:
        store.codes("i", 8).add_many([0, 1, 3, 7], ["a", "b", MARKUP, "d"])

    page = report(1)

    listed = cli("dups", "s", "i", "-r", 1, "--removable").rows
    assert texts(page, ".goes .key") == [row[0] for row in listed] == ["b", "d"]
    assert texts(page, "li > b") == ["First", "1 bit apart", "Also stays", "1 bit apart"]
    fates = texts(page, ".fate")
    assert "added first" in fates[0] and f"{MARKUP} stays in its place" in fates[3]
    assert page.locator("script, img").count() == 0


def test_a_report_on_two_indexes_says_where_each_picture_is(cli, report):
    original = put("library/a.jpg", photo(1), exif=camera_tags())
    enlarged = put("p/a.jpg", Image.open(original).resize((1280, 960)))
    add_pictures(cli)
    cli("add", "s", "library", "library", "--encode", "phash", "--threads", 1)

    page = report(6, "--other", "library")

    assert (texts(page, ".stays .key"), texts(page, ".goes .key")) == ([original], [enlarged])
    assert [facts.split(" · ")[0] for facts in texts(page, ".facts")] == ["in library", "in i"]
    assert page.locator("img").count() == 2 and "1 could go" in page.inner_text("header")
