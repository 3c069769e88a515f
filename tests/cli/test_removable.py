"""`dups --removable` and `--protect`: what could go, and which copy stays."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from drawings import camera_tags, needs_unix_names, photo, put
from PIL import Image, ImageOps

import hashstore
from hashstore.cli.cleaning import grouping, removal


@pytest.fixture
def removable(cli):
    """The key that stays for each key that could go."""

    def run(radius=6, *flags, index="i"):
        result = cli(
            "dups", "s", index, "-r", radius, "--removable", "--json", "--threads=1", *flags
        )
        run.lines, run.err = list(map(json.loads, result.out.splitlines())), result.err
        listed = {line["key"]: line["stays"] for line in run.lines}
        assert len(listed) == len(run.lines)
        return listed

    return run


@pytest.fixture
def sync(cli):
    def run(*flags, folder="p", index="i", encoder="phash"):
        cli("add", "s", index, folder, "--encode", encoder, "--threads", 1, *flags)

    return run


def walks(seed, count=300):
    """Bits that change a few at a time, so that groups are long chains."""
    generator = np.random.default_rng(seed)
    rates = np.where(generator.random((count, 1)) < 0.05, 0.5, 0.03)
    return generator.permutation((generator.random((count, 64)) < rates).cumsum(axis=0) % 2 == 1)


KINDS = {
    "hamming": (lambda s, name: s.codes(name, 64), 4, lambda a, b: (a != b).sum()),
    "tanimoto": (
        lambda s, name: s.codes(name, 64, metric="tanimoto"),
        0.121,
        lambda a, b: (a != b).sum() / (a | b).sum(),
    ),
    "l2": (lambda s, name: s.vectors(name, 64), 2.1, lambda a, b: (a != b).sum() ** 0.5),
}


def fill(kind, name, bits, keys):
    with hashstore.open("s") as store:
        KINDS[kind][0](store, name).add_many(
            bits.astype(np.float32) if kind == "l2" else bits, keys
        )


@pytest.mark.parametrize("batch", [5, 2000])
@pytest.mark.parametrize("protected", [(), ("b/",)])
@pytest.mark.parametrize("kind", KINDS)
def test_the_choice_is_that_of_a_plain_loop(removable, monkeypatch, kind, protected, batch):
    for module in (grouping, removal):
        monkeypatch.setattr(module, "MEMBERS_PER_BATCH", batch)
    _, radius, distance = KINDS[kind]
    items = {f"{'aab'[at % 3]}/{at}": bits for at, bits in enumerate(walks(1))}
    fill(kind, "i", np.array(list(items.values())), list(items))
    staying, expected = [], {}
    for key in sorted(items, key=lambda key: not key.startswith(protected)):
        near = [one for one in staying if distance(items[key], items[one]) <= radius]
        if near and not key.startswith(protected):
            expected[key] = near[0]
        else:
            staying.append(key)

    assert removable(radius, *(f"--protect={prefix}" for prefix in protected)) == expected
    assert len(expected) > 50
    for key, stays, apart in map(dict.values, removable.lines):
        assert apart == pytest.approx(distance(items[key], items[stays]), abs=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_with_another_index_only_this_one_loses_items(removable, kind):
    _, radius, distance = KINDS[kind]
    own, other = np.split(walks(2), 2)
    fill(kind, "i", own, None), fill(kind, "library", other, None)
    near = [[at for at, its in enumerate(other) if distance(one, its) <= radius] for one in own]
    expected = {key: found[0] for key, found in enumerate(near) if found}
    assert removable(radius, "--other", "library") == expected and len(expected) > 50


def test_a_key_with_many_codes_goes_only_if_they_all_have_partners(removable):
    with hashstore.open("s") as store:
        codes = [0, 0xFF00, 0x00FF, 1, 0xFF01, 0, 0xF0F0]
        store.codes("i", 16, multi=True).add_many(codes, ["film"] * 3 + ["clip"] * 2 + ["b"] * 2)
    assert removable(1) == {"clip": "film"} and "codes that its copy lacks: 1 key" in removable.err


def test_every_format_has_the_same_rows(cli):
    parquet = pytest.importorskip("pyarrow.parquet")
    with hashstore.open("s") as store:
        store.codes("i", 8).add_many([0, 1, 3, 0], ["a", "=b\t", "c", "d"], [1, 1, 1, {"n": 2}])
    command = ("dups", "s", "i", "-r", 1, "--removable")
    assert cli(*command).rows == [["\\=b\\t", "a", "1"], ["d", "a", "0"]]
    cli(*command, "-o", "out.parquet")
    columns = {"key": ["=b\t", "d"], "stays": ["a", "a"], "distance": [1, 0]}
    assert parquet.read_table("out.parquet").to_pydict() == columns
    assert cli(*command, "--where", "n!=2").rows == [["\\=b\\t", "a", "1"]]


def test_wrong_calls_say_why(cli):
    with hashstore.open("s") as store:
        store.codes("i", 8).add_many([0, 1], ["a", "b"]), store.codes("n", 8).add_many([0, 1])
    dups = ("dups", "s", "i", "-r", 1)
    assert "no key is under" in cli(*dups, "--removable", "--protect", "typo", status=1).err
    assert "not empty" in cli(*dups, "--removable", "--protect", "", status=2).err
    assert "--protect needs" in cli(*dups, "--protect", "a", status=2).err
    assert "not allowed" in cli(*dups, "--removable", "--groups", status=2).err
    assert "integers" in cli("dups", "s", "n", "-r", 1, "--removable", "--protect=1", status=2).err
    assert cli("dups", "s", "i", "--r", 1).rows == [["a", "b", "1"]]


COPIES = {
    "enlarged.jpg": lambda picture: picture.resize((1000, 750), Image.Resampling.BICUBIC),
    "enlarged.png": lambda picture: picture.resize((1280, 960), Image.Resampling.LANCZOS),
    "finer.jpg": lambda picture: picture,
    "lossless.png": lambda picture: picture,
    "turned.jpg": lambda picture: picture.transpose(Image.Transpose.ROTATE_90),
    "framed.jpg": lambda picture: ImageOps.expand(picture, 50, "white"),
    "small.jpg": lambda picture: picture.resize((400, 300)),
}


@pytest.mark.parametrize("tagged", ["none", "the original", "all"])
def test_the_original_is_the_best_copy_in_every_output(cli, sync, removable, tagged):
    tags = {"none": {}}.get(tagged, {"exif": camera_tags()})
    original = put("p/z/the longest name of all.jpg", photo(1), quality=80, **tags)
    with Image.open(original) as picture:
        tags = tags if tagged == "all" else {}
        copies = [put(f"p/{n}", edit(picture), quality=96, **tags) for n, edit in COPIES.items()]
    os.utime(original, (2e9, 2e9))
    before = {path: path.read_bytes() for path in Path("p").rglob("*.*")}
    sync("--variants")

    assert removable() == dict.fromkeys(copies, original)
    keys = json.loads(cli("dups", "s", "i", "-r", 6, "--groups", "--json").out)["keys"]
    cli("dups", "s", "i", "-r", 6, "--html", "out")
    assert keys[0] == original
    assert keys == sorted(keys, key=lambda key: Path("out").read_text("utf-8").index(f">{key}<"))
    assert {path: path.read_bytes() for path in Path("p").rglob("*.*")} == before


def test_a_large_picture_is_not_lost_to_a_small_one_that_has_the_tags(sync, removable):
    put("p/large.jpg", photo(1, (1280, 960)), quality=92)
    put("p/small.jpg", Image.open("p/large.jpg").resize((320, 240)), exif=camera_tags((320, 240)))
    sync()
    assert removable() == {} and "may be the better copy" in removable.err


@pytest.mark.parametrize("second", ["09", "10"])
def test_the_shots_of_a_burst_all_stay(sync, removable, second):
    scene = photo(1, (644, 480))
    first = put("p/1.jpg", scene.crop((0, 0, 640, 480)), exif=camera_tags())
    put(
        "p/2.jpg",
        scene.crop((3, 0, 643, 480)),
        exif=camera_tags(taken=f"2024:05:06 07:08:{second}"),
    )
    backup = str(Path(shutil.copy(first, "p/1 (copy).jpg")).resolve())
    os.utime(first, (1e9, 1e9))
    sync()
    assert removable() == {backup: first} and "another shot: 1 key" in removable.err


def test_a_protected_folder_stays_but_costs_no_cameras_original(sync, removable):
    original = put("p/camera/a.jpg", photo(1), exif=camera_tags())
    large, web = put("p/web2/b.png", photo(2)), put("p/web/b.jpg", photo(2).resize((320, 240)))
    for size in (320, 160):
        put(f"p/web/a{size}.jpg", Image.open(original).resize((size, size * 3 // 4)))
    sync()
    assert removable(6, "--protect", "p/web") == {large: web}
    assert "camera's original: 1 key" in removable.err


@pytest.mark.parametrize("encoder", ["phash", "simhash"])
def test_a_file_that_is_gone_changed_or_in_a_bin_never_stays_for_another(sync, removable, encoder):
    names = ["p/.Trash/a", "p/b", "p/c", "p/d", "p/e"]
    for name in names:
        put(name, photo(1), format="PNG")
        if encoder == "simhash":
            Path(name).write_text("the same few words")
    binned, gone, changed, kept, spare = (str(Path(name).resolve()) for name in names)
    sync(folder="p/.Trash", encoder=encoder), sync(encoder=encoder)
    os.remove(gone), Path(changed).write_text("other words")
    assert removable() == {spare: kept, binned: kept} and "2 files" in removable.err


@needs_unix_names
def test_a_file_is_never_listed_while_a_link_leads_to_it(sync, removable):
    target = put("p/small.jpg", photo(1).resize((320, 240)))
    put("p/large.jpg", photo(1))
    os.mkdir("album"), os.symlink(target, "album/a.jpg")
    sync(), sync(folder="album")
    assert removable() == {} and target not in removable(6, "--protect", "album")


def test_a_card_keeps_what_is_better_than_the_librarys_copy(cli, sync, removable):
    stays = [put(f"p/{seed}.jpg", photo(seed)) for seed in (1, 2)]
    equal = str(Path(shutil.copy(stays[0], "equal.jpg")).resolve())
    small = put("card/small.jpg", photo(2).resize((320, 240)))
    put("card/original.jpg", photo(3)), put("p/thumbnail.jpg", photo(3).resize((160, 120)))
    put("p/in both.jpg", photo(4))
    sync("--variants")
    for folder in ("card", equal, "p/in both.jpg"):
        sync(folder=folder, index="card")

    assert removable(6, "--other", "i", index="card") == {equal: stays[0], small: stays[1]}
    assert "better than its copy in the other index: 1 key" in removable.err
    sync(index="d", encoder="dhash")
    refused = cli("dups", "s", "d", "-r", 6, "--other", "i", "--removable", status=1)
    assert "dhash and phash" in refused.err


def test_of_two_files_of_one_quality_one_goes_only_if_their_pixels_are_equal(sync, removable):
    put("p/turned.jpg", Image.open(put("p/original.jpg", photo(1))).rotate(180))
    older, newer = put("p/a.png", photo(2)), put("p/b.bmp", photo(2))
    os.utime(older, (1e9, 1e9))
    sync("--variants")
    assert removable() == {newer: older} and "may be the better copy: 1 key" in removable.err


@pytest.mark.parametrize("screen", [(480, 380), (800, 640)])
def test_an_original_never_goes_for_a_letterboxed_copy(sync, removable, screen):
    original = put("p/original.jpg", photo(1).point(lambda level: level // 3), quality=90)
    put("p/slide.jpg", ImageOps.pad(Image.open(original), screen, color="black"), quality=95)
    sync("--variants")
    assert original not in removable() and (removable.lines or "better copy" in removable.err)


@needs_unix_names
def test_nothing_goes_for_a_link_that_leads_into_a_bin(sync, removable):
    binned = put(".Trash/large.jpg", photo(1))
    put("p/small.jpg", photo(1).resize((320, 240)))
    os.symlink(binned, "p/large.jpg")
    sync()
    assert removable() == {}


@pytest.mark.parametrize("suffix", ["tif", "gif"])
@pytest.mark.parametrize("others", [[], [4, 5]])
def test_a_file_with_many_frames_goes_only_for_an_equal_file(sync, removable, suffix, others):
    def save(name, size, seeds):
        first, *rest = (photo(seed).resize(size) for seed in seeds)
        return put(f"p/{name}.{suffix}", first, save_all=True, append_images=rest)

    save("large", (640, 480), [1, *others])
    shutil.copy(pages := save("pages", (320, 240), [1, 2, 3]), spare := f"{pages}.{suffix}")
    sync()
    assert removable() == {spare: pages} and "more than one frame or page: 1 key" in removable.err


@pytest.mark.parametrize("tagged", [False, True])
def test_an_original_never_goes_for_an_edit_that_is_less_compressed(sync, removable, tagged):
    tags = {"exif": camera_tags()} if tagged else {}
    original = put("p/original.jpg", photo(1), quality=75, **tags)
    edit = Image.open(original).point(lambda level: 255 * (level / 255) ** 0.6)
    edited = put("p/edited.jpg", edit, quality=95, **tags)
    coarse = put("p/coarse.jpg", Image.open(edited), quality=50, **tags)
    sync()
    assert removable(10) == {coarse: edited}


def test_nothing_goes_for_a_file_that_may_be_a_copy_of_a_third(sync, removable):
    original = put("p/original.jpg", photo(1).point(lambda level: level // 3), quality=90)
    put("p/finer.jpg", Image.open(original), quality=92)
    put("p/slide.jpg", ImageOps.pad(Image.open(original), (880, 680), color="black"), quality=80)
    sync("--variants")
    assert original not in removable()


def test_one_step_in_common_does_not_make_a_file_a_copy(sync, removable):
    """An export keeps to the steps of its lost source. Its copy has the first of them too."""
    lost = put("lost.jpg", photo(1), qtables=[[8] + [5] * 63] * 2)
    export = put("p/export.jpg", Image.open(lost), quality=100)
    put("p/copy.jpg", Image.open(export), qtables=[[8] + [12] * 63] * 2)
    sync()
    assert export not in removable() and "may be the better copy" in removable.err


def test_an_edit_is_told_from_a_copy_beside_a_better_shot_too(sync, removable):
    original = put("p/original.jpg", photo(1), quality=75, exif=camera_tags())
    edit = Image.open(original).point(lambda level: 255 * (level / 255) ** 0.6)
    put("p/edited.jpg", edit, quality=95, exif=camera_tags())
    later = camera_tags((800, 600), "2024:05:06 07:08:11")
    put("p/later.jpg", photo(1).resize((800, 600)), quality=95, exif=later)
    sync()
    assert removable(10) == {} and "another shot: 2 keys" in removable.err


def test_a_file_that_stays_in_doubt_replaces_no_other_by_its_size(sync, removable):
    original = put("p/original.jpg", photo(1), quality=85)
    for box, quality in (((14, 10, 626, 470), 80), ((30, 22, 610, 458), 95)):
        put(f"p/{quality}.jpg", Image.open(original).crop(box).resize((800, 600)), quality=quality)
    sync()
    assert original not in removable(10) and "may be the better copy" in removable.err


def test_files_that_differ_only_in_colour_are_not_equal(sync, removable):
    colour = photo(1).convert("YCbCr")
    neutral = Image.new("L", colour.size, 128)
    put("p/colour.jpg", colour)
    put("p/grey.jpg", Image.merge("YCbCr", (colour.getchannel("Y"), neutral, neutral)))
    sync()
    assert removable() == {} and "may be the better copy: 1 key" in removable.err
