"""`add --encode` on a folder of pictures, and searches by picture."""

import json
import os
import shutil
import struct
import time
import zlib
from datetime import UTC, datetime
from pathlib import Path

import imagehash
import numpy as np
import pdqhash
import pytest
from drawings import blobs, needs_unix_names, photo, put, save
from PIL import Image, ImageDraw, ImageOps, features

import hashstore
from hashstore.cli.media import formats, hashes, pictures, shrinking, syncing
from hashstore.cli.media.workers import Workers
from hashstore.io.reading.model import Bad


def printed(result):
    """The output's rows. It doubles each backslash, and paths on Windows have them."""
    return [[cell.replace("\\\\", "\\") for cell in row] for row in result.rows]


@pytest.fixture
def sync(cli):
    """Add folder p to index i, in this process."""

    def run(*flags, encoder="phash", folder="p", status=0):
        named = ("--encode", encoder) if encoder else ()
        return cli("add", "s", "i", folder, *named, "--threads", 1, *flags, status=status)

    return run


@pytest.fixture
def names(stored):
    root = Path("p").resolve()
    return lambda: sorted(Path(key).relative_to(root).as_posix() for key, _, _ in stored())


@pytest.fixture
def hashed(monkeypatch):
    """The names of the files that are read."""
    seen, real = [], pictures.hash_picture

    def spy(name, bits, path):
        seen.append(os.path.basename(path))
        return real(name, bits, path)

    monkeypatch.setattr(pictures, "hash_picture", spy)
    return seen


def expected_code(encoder, picture, side=8):
    if encoder == "pdq":
        return np.packbits(pdqhash.compute(np.array(picture.convert("RGB")))[0]).tobytes()
    return np.packbits(getattr(imagehash, encoder)(picture, side).hash).tobytes()


@pytest.mark.parametrize(
    ("encoder", "side"), [("phash", 8), ("phash", 16), ("dhash", 8), ("dhash", 5), ("pdq", 16)]
)
def test_hashes_are_those_of_the_libraries(sync, stored, encoder, side):
    for seed, suffix in enumerate(["jpg", "JPEG", "png", "gif", "webp", "bmp", "tif"]):
        save(f"p/deep/er/{seed}.{suffix}", seed)
    for mode, name in [("L", "l.jpg"), ("CMYK", "k.jpg"), ("RGBA", "a.png"), ("1", "1.png")]:
        blobs(9).convert(mode).save(f"p/{name}")
    save("p/no suffix", 10, format="PNG")
    save("p/really a png.jpg", 11, format="PNG")
    save("p/large.jpg", 13, (801, 533))
    save("p/dot.png", 12, (1, 1))
    sync("--bits", side * side, encoder=encoder)

    assert len(stored()) == 15
    for key, code, _ in stored():
        with Image.open(key) as picture:
            assert code == expected_code(encoder, picture, side), key


@pytest.mark.parametrize("size", [(32, 32), (9, 8), (64, 64), (17, 16), (3, 2)])
def test_shrinking_gives_the_very_pixels_of_pillow(size, monkeypatch):
    assert shrinking._agrees_with_pillow()
    monkeypatch.setattr(shrinking, "_FEWEST_PIXELS", 0)
    generator = np.random.default_rng(size)
    shapes = [*generator.integers(1, 700, (30, 2)), (500, 4032), (70, 19_000), (3000, 20), (64, 64)]
    for shape in shapes:
        noise = generator.integers(0, 256, shape, dtype=np.uint8)
        # Hard edges make the filter overshoot, and so test the clipping.
        stripes = np.broadcast_to(np.arange(shape[1]) // 90 % 2 * 255, shape).astype(np.uint8)
        white = np.full(shape, 255, np.uint8)  # It gives the greatest sums.
        for grey in map(Image.fromarray, (noise, stripes, white)):
            assert shrinking.shrunk(grey, *size) == grey.resize(size, Image.Resampling.LANCZOS)


@pytest.mark.parametrize("side", [2, 3, 8, 9, 16])
def test_phash_is_imagehashs_even_where_frequencies_tie(side):
    generator, across = np.random.default_rng(side), 4 * side
    for _ in range(40):
        noise = generator.integers(0, 256, (across, across), dtype=np.uint8)
        flat, dot = np.full_like(noise, noise[0, 0]), np.zeros_like(noise)
        dot[tuple(generator.integers(across, size=2))] = 1
        stripes, mirrored = noise[:1].repeat(across, 0), np.minimum(noise, noise[:, ::-1])
        for pixels in (noise, flat, dot, stripes, mirrored, np.minimum(noise, noise.T)):
            grey = Image.fromarray(pixels)
            expected = imagehash.phash(grey, side).hash
            assert np.array_equal(hashes.bits_of("phash", side * side, grey).rows[0], expected.flat)


def test_a_worker_imports_neither_the_store_nor_scipy(tmp_path):
    path = save(tmp_path / "a.jpg", 0, (640, 480))
    module = "__import__('importlib').import_module('hashstore.cli.media.pictures')"
    task = f"{module}.hash_picture('phash', 64, {path!r})"
    with Workers(2) as workers:
        both = f"{task}.codes[0], list(__import__('sys').modules)"
        ((code, modules),) = workers.map(eval, [both])
    with Image.open(path) as picture:
        assert code.to_bytes(8) == expected_code("phash", picture)
    assert not {"hashstore.store", "lmdb", "numba", "scipy", "PIL.EpsImagePlugin"} & set(modules)


@pytest.mark.parametrize("format", ["AVIF", "HEIF"])
def test_phone_formats_are_hashed_upright_whatever_their_names(sync, stored, format):
    if format == "HEIF":
        pytest.importorskip("pillow_heif").register_heif_opener()
    elif "avif" not in features.get_supported_modules():
        pytest.skip("this Pillow has no AVIF")
    exif = Image.Exif()
    exif[0x0112] = 6
    os.mkdir("p")
    for name in ("a.HEIC" if format == "HEIF" else "a.avif", "b.jpg", "c"):
        blobs(1).rotate(90, expand=True).save(f"p/{name}", format, exif=exif.tobytes(), quality=95)
    sync("--threads", 2)  # A worker must find the plugin for itself.

    upright = int.from_bytes(expected_code("phash", blobs(1)))
    assert len(stored()) == 3
    for _, code, payload in stored():
        assert (int.from_bytes(code) ^ upright).bit_count() <= 2
        assert (payload["width"], payload["height"]) == (160, 120)


def test_a_format_that_needs_a_plugin_is_named_with_advice(sync, cli, monkeypatch):
    monkeypatch.setattr(formats, "_other_formats", lambda: ["TIFF"])
    heic = b"\0\0\0\x18ftypheic\0\0\0\0mif1heic"
    plugins = {
        "a.HEIC": (heic, "pillow-heif"),
        "b.jpg": (heic, "pillow-heif"),
        "c": (heic, "pillow-heif"),
        "d.avif": (b"\0\0\0\x18ftypmif1\0\0\0\0mif1avif", "pillow-avif-plugin"),
        "e.jxl": (b"\xff\x0a\0\0", "pillow-jxl-plugin"),
    }
    save("p/z.png", 0)
    for name, (content, _) in plugins.items():
        Path("p", name).write_bytes(content)
    Path("p/film").write_bytes(b"\0\0\0\x14ftypqt  \0\0\0\0qt  ")
    Path("p/raw.dng").touch()

    added = sync().err
    searched = cli("search", "s", "i", "--queries", "p", "--threads", 1).err

    assert "1 new, 5 unreadable" in added
    for err in (added, searched):
        for line, (name, (_, plugin)) in zip(err.splitlines(), plugins.items(), strict=False):
            assert f"{name}: " in line and line.endswith(f"pip install {plugin}")
        assert "2 files of other kinds" in err and "1 .dng" in err


@pytest.mark.parametrize("encoder", ["phash", "pdq"])
@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_every_exif_orientation_is_undone(sync, stored, encoder, suffix):
    for orientation in range(1, 9):
        exif = Image.Exif()
        exif[0x0112] = orientation
        save(f"p/{orientation}.{suffix}", 0, exif=exif)
    sync(encoder=encoder)

    assert len({code for _, code, _ in stored()}) == 8
    for key, code, payload in stored():
        with open(key, "rb") as file, Image.open(file) as picture:
            upright = ImageOps.exif_transpose(picture)
        assert code == expected_code(encoder, upright)
        sideways = int(Path(key).stem) > 4
        assert (payload["width"], payload["height"]) == ((120, 160) if sideways else (160, 120))


def test_the_payload_has_size_dimensions_and_dates_to_filter_by(sync, stored, cli):
    for name, taken in [("camera", "2019:05:31 08:09:10"), ("unset", "0000:00:00 00:00:00")]:
        exif = Image.Exif()
        exif[0x8769] = {0x9003: taken}
        os.utime(save(f"p/{name}.jpg", 0, exif=exif), (1_700_000_000, 1_700_000_000))
    sync("--field", "date")

    camera, unset = stored()
    assert camera[2] == {
        "width": 160,
        "height": 120,
        "date": datetime(2019, 5, 31, 8, 9, 10),
        "size": os.path.getsize("p/camera.jpg"),
        "modified": datetime(2023, 11, 14, 22, 13, 20, tzinfo=UTC),
        "featureless": False,
    }
    assert unset[2]["date"] == datetime.fromtimestamp(1_700_000_000)
    found = cli("search", "s", "i", "p/unset.jpg", "--where", "date<2020-01-01")
    assert printed(found) == [[camera[0], "0"]]


def test_a_second_run_hashes_only_new_and_changed_files(sync, stored, hashed):
    for seed in range(3):
        save(f"p/{seed}.bmp", seed)
    sync()
    save("p/3.bmp", 3)
    changed = save("p/1.bmp", 7)  # The size stays the same.
    os.utime(changed, (1e9, 1e9))
    hashed.clear()

    err = sync(encoder=None, folder=os.path.join("..", Path.cwd().name, "p", "")).err

    assert hashed == ["1.bmp", "3.bmp"] and "1 new, 1 changed, 2 unchanged" in err
    assert {key: code for key, code, _ in stored()}[changed] == expected_code("phash", blobs(7))
    assert "4 changed" in sync("--replace").err


def test_a_file_that_becomes_unreadable_loses_its_old_hash(sync, names):
    save("p/a.png", 0), save("p/b.png", 1)
    sync()
    Path("p/a.png").write_text("ruined")
    assert "1 unreadable" in sync().err and names() == ["b.png"]


def test_an_unchanged_file_keeps_its_hash_if_it_cannot_be_read_again(sync, names, monkeypatch):
    save("p/a.png", 0)
    sync()
    monkeypatch.setattr(pictures, "hash_picture", lambda *_: Bad("Input/output error"))
    assert "1 unreadable" in sync("--replace").err and names() == ["a.png"]


def test_a_hash_from_elsewhere_survives_if_its_file_cannot_be_read(sync, stored):
    key = save("p/a.png", 0)
    Path(key).write_text("a format that only the user's own tool reads")
    with hashstore.open("s") as store:
        store.codes("i", 64).add(7, key, "mine")
    assert "1 unreadable" in sync().err and stored() == [(key, (7).to_bytes(8), "mine")]


def test_ctrl_c_keeps_what_was_hashed(sync, names, hashed, monkeypatch):
    for seed in range(5):
        save(f"p/{seed}.png", seed)
    spy = pictures.hash_picture

    def interrupted(name, bits, path):
        if path.endswith("3.png"):
            raise KeyboardInterrupt
        return spy(name, bits, path)

    with monkeypatch.context() as patch:
        patch.setattr(pictures, "hash_picture", interrupted)
        patch.setattr(syncing, "SECONDS_PER_COMMIT", 1e9)
        sync(status=130)
    assert names() == ["0.png", "1.png", "2.png"]
    sync(encoder=None)
    assert hashed == [f"{seed}.png" for seed in range(5)]


def test_a_killed_run_resumes_and_workers_give_the_same_hashes(sync, spawn, stored):
    count = 400
    first = save("p/first.jpg", 0, (640, 480))
    for number in range(count - 1):
        shutil.copy(first, f"p/{number}.jpg")
    program = (
        "import sys; from hashstore.cli import main; from hashstore.cli.media import syncing; "
        "syncing.SECONDS_PER_COMMIT = 0; main(sys.argv[1:])"
    )
    with hashstore.open("s") as store:
        index = store.codes("i", 64)
        command = ("add", "s", "i", "p", "--encode", "dhash", "--threads", "2")
        with spawn(*command, program=("-c", program)) as process:
            while not len(index) and process.poll() is None:
                time.sleep(0.002)
            process.kill()
        kept = len(index)

    assert 0 < kept < count
    assert f"{count - kept} new, {kept} unchanged" in sync("--threads", 2, encoder=None).err
    with Image.open(first) as picture:
        assert [code for _, code, _ in stored()] == [expected_code("dhash", picture)] * count


def test_prune_forgets_only_what_is_gone_from_that_folder(sync, stored):
    kept, gone, elsewhere = save("p/a.png", 0), save("p/sub/b.png", 1), save("p2/c.png", 2)
    sync(), sync(folder="p2")
    os.remove(gone), os.remove(elsewhere)

    assert "1 file no longer there" in sync().err and len(stored()) == 3
    assert "pruned 1 key" in sync("--prune").err
    assert [key for key, _, _ in stored()] == [kept, elsewhere]


def test_prune_spares_a_folder_that_is_missing_or_empty(sync, names):
    save("p/a.png", 0)
    sync()
    shutil.rmtree("p")
    assert "error: p: " in sync("--prune", status=1).err
    os.mkdir("p")
    assert "nothing was pruned" in sync("--prune", status=1).err
    Path("p/.DS_Store").write_bytes(b"\0\0\0\1")
    assert "nothing was pruned" in sync("--prune", status=1).err
    assert names() == ["a.png"]


@needs_unix_names
def test_prune_spares_what_cannot_be_looked_into(sync, names, monkeypatch):
    save("p/a.png", 0), save("p/locked/b.png", 1), save("disk/c.png", 2), save("d.png", 3)
    os.symlink("../disk", "p/disk"), os.symlink("../d.png", "p/d.png")
    sync()
    shutil.rmtree("disk"), os.remove("d.png")
    scandir = os.scandir

    def refusing(path):  # Permissions would not stop an administrator.
        if str(path).endswith("locked"):
            raise PermissionError(13, "Permission denied")
        return scandir(path)

    monkeypatch.setattr(os, "scandir", refusing)
    assert "locked: Permission denied" in sync("--prune").err
    assert names() == ["a.png", "disk/c.png", "locked/b.png"]


def png_claiming(width, height):
    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    header = b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 0, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n" + chunk(header) + chunk(b"IDAT" + zlib.compress(bytes(99)))


def test_bad_files_are_counted_and_named_and_stop_nothing(sync, names):
    whole = Path(save("p/z good.jpg", 0)).read_bytes()
    save("p/z odd exif.jpg", 1, exif=b"Exif\0\0II*\0\xff\xff\xff\x7fnonsense")
    bad = {
        "empty.jpg": b"",
        "cut.jpg": whole[: len(whole) // 2],
        "script.png": b"%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 9 9\n",
        "phone.heic": b"\0\0\0\x18ftypheic",
        "large.png": png_claiming(13_300, 13_300),
        "huge.png": png_claiming(90_000, 90_000),
    }
    for name, content in {**bad, "film.mov": b"\0", "README": b"words"}.items():
        Path("p", name).write_bytes(content)

    err = sync().err

    assert names() == ["z good.jpg", "z odd exif.jpg"]
    assert all(f"{name}: " in err for name in bad)
    assert "2 new, 4 unreadable, 2 oversized" in err and "2 files of other kinds" in err


@needs_unix_names
def test_odd_names_and_links_give_each_picture_once(sync, names, cli):
    odd = ["-r.png", ".hidden.png", "caf\udce9.png", "new\nline\t.png", "dir.jpg/写真 '<b>.png"]
    for seed, name in enumerate(odd):
        save(f"p/{name}", seed)
    save("outside/o.png", 8), save("beside.png", 9), save("p/.thumbnails/t.png", 0)
    links = {"loop": ".", "up": "..", "self": "self", "#first": "dir.jpg", "#.png": "-r.png"}
    for name, target in (links | {"out1": "../outside", "out2": "../outside"}).items():
        os.symlink(target, f"p/{name}")
    os.symlink("../p", "outside/back")
    os.mkfifo("p/pipe.png")

    sync()

    assert names() == sorted([*odd, "out1/o.png"])
    assert "6 unchanged" in sync("--prune").err
    assert cli("dups", "s", "i", "-r", 4).out == ""


def test_a_query_is_a_picture_a_folder_or_a_code(sync, cli):
    keys = [save(f"p/{seed}.png", seed) for seed in range(4)]
    sync(encoder="pdq")
    save("q/small.jpg", 2, (120, 90))
    Path("q/broken.jpg").touch()
    code = expected_code("pdq", blobs(1)).hex()

    assert [row[0] for row in printed(cli("search", "s", "i", "q/small.jpg", "-r", 50))] == [
        keys[2]
    ]
    both = cli("search", "s", "i", code, "p/3.png", "-k", 1)
    assert printed(both) == [[code, keys[1], "0"], ["p/3.png", keys[3], "0"]]
    folder = cli("search", "s", "i", "--queries", "q", "-k", 1, "--threads", 1)
    assert [row[:2] for row in printed(folder)] == [[os.path.join("q", "small.jpg"), keys[2]]]
    assert "broken.jpg" in folder.err
    one = cli("search", "s", "i", "--queries", "p/3.png", "-k", 1, "--threads", 1)
    assert printed(one) == [["p/3.png", keys[3], "0"]]
    assert "no such picture" in cli("search", "s", "i", "typo.jpg", status=1).err
    assert "damaged" in cli("search", "s", "i", "q/broken.jpg", status=1).err


@pytest.mark.parametrize("format", ["tsv", "jsonl", "parquet"])
def test_the_encoder_survives_compaction_backup_and_export(sync, cli, format):
    key = save("p/a.png", 0)
    sync(encoder="dhash")
    cli("compact", "s"), cli("backup", "s", "b")
    cli("export", "b", "i", "--format", format, "-o", "dump")
    cli("add", "copy", "i", "dump")

    assert printed(cli("search", "copy", "i", key)) == [[key, "0"]]
    assert "encoder   dhash" in cli("info", "copy", "i").out
    assert "1 unchanged" in cli("add", "copy", "i", "p").err
    cli("add", "other", "i", key, "--encode", "phash", "--threads", 1)
    assert "has encoder dhash" in cli("add", "other", "i", "dump", "--replace", status=1).err


def test_wrong_calls_say_why_and_leave_nothing(sync, cli, add, without):
    save("p/a.png", 0)
    assert "square" in sync("--bits", 128, status=1).err
    assert "256" in sync("--bits", 64, encoder="pdq", status=1).err
    assert "Hamming" in sync("--multi", status=1).err
    assert "one kind" in sync("--dim", 3, status=2).err
    assert "is for simhash" in sync("--text-column", "t", status=2).err
    assert "needs --encode" in sync("--prune", encoder=None, status=2).err
    assert "--encode" in sync(encoder=None, status=1).err
    assert "error: typo: " in sync(folder="typo", status=1).err
    assert not Path("s").exists()

    cli("add", "s", "pictures", "p", "--encode", "phash", "--threads", 1)
    assert "has encoder phash" in cli("add", "s", "pictures", "p", "--encode=dhash", status=1).err
    add("id,hash\n1,9e3cc1f0f0c3e7c1\n")
    assert "integer keys" in sync(status=1).err
    without("imagehash")
    assert "hashstore-lmdb[images]" in cli("add", "s", "pictures", "p", status=1).err


def test_a_worker_that_dies_costs_only_its_input():
    inputs = [f"{number} * 2" for number in range(100)]
    inputs[41] = "__import__('os')._exit(9)"
    inputs[42] = "print('noise', flush=True) or 84"
    with Workers(2) as workers:
        results = list(workers.map(eval, inputs))
        with pytest.raises(ZeroDivisionError):
            list(workers.map(eval, ["1 / 0"]))
    assert isinstance(results.pop(41), Bad)
    assert results == [number * 2 for number in range(100) if number != 41]


def logo(seed):
    """A black shape on a transparent ground, and the same on white."""
    corners = np.random.default_rng(seed).integers(0, 200, 14).tolist()
    both = Image.new("RGBA", (200, 200)), Image.new("RGB", (200, 200), "white")
    for picture in both:
        ImageDraw.Draw(picture).polygon(corners, fill="black")
    return both


@pytest.mark.parametrize("encoder", ["phash", "dhash", "pdq"])
def test_a_picture_is_hashed_as_a_viewer_shows_it(sync, stored, encoder):
    grey, (clear, on_white) = blobs(1).convert("L"), logo(0)
    levels = np.asarray(grey)
    sideways = Image.Exif()
    sideways[0x0112] = 6
    seen = {
        put("p/alpha.png", clear): on_white,
        put("p/grey alpha.png", clear.convert("LA")): on_white,
        put("p/palette.gif", clear): on_white,
        put("p/16.png", Image.fromarray(levels.astype(np.uint16) * 257)): grey,
        put("p/12.tif", Image.fromarray(levels.astype(np.uint16) * 16)): grey,
        put("p/float.tif", Image.fromarray(levels.astype(np.float32))): grey,
        put("p/turned.tif", grey.rotate(90, expand=True), exif=sideways): grey,
    }
    sync(encoder=encoder)
    expected = {key: expected_code(encoder, picture) for key, picture in seen.items()}
    assert {key: code for key, code, _ in stored()} == expected


@pytest.mark.parametrize("progressive", [False, True])
def test_a_jpeg_may_lack_its_end_marker_but_not_its_pixels(sync, stored, progressive):
    whole = Path(put("p/a.jpg", photo(1), progressive=progressive)).read_bytes()
    Path("p/b.jpg").write_bytes(whole[:-2])
    Path("p/c.jpg").write_bytes(whole[:-2000])
    assert "c.jpg: " in sync().err
    (_, code, _), (_, same, _) = stored()
    assert code == same


def test_hashes_of_an_older_release_are_checked_once(sync, stored, cli, hashed):
    keys = [put(f"p/{seed}.png", logo(seed)[0]) for seed in range(3)]
    keys += [save("p/a.png", 1), save("p/b.png", 1, (320, 240))]
    sync()
    right = stored()
    with hashstore.open("s") as store:  # That release saw each logo as all black.
        for key, code, payload in right:
            older = {name: value for name, value in payload.items() if name != "featureless"}
            store["i"].add(0 if key in keys[:3] else code, key, older | {"mine": 1}, replace=True)

    listed = cli("dups", "s", "i", "-r", 4, "--removable", "--threads", 1)
    assert [row[:2] for row in printed(listed)] == [keys[3:]]
    assert "3 pictures that an older release hashed wrongly" in listed.err
    assert [row[:2] for row in printed(cli("dups", "s", "i", "-r", 4, "--threads=1"))] == [keys[3:]]

    assert "3 corrected, 2 unchanged" in sync().err
    assert stored() == [(key, code, payload | {"mine": 1}) for key, code, payload in right]
    hashed.clear()
    assert "5 unchanged" in sync().err and hashed == []


def test_recycle_bins_and_excluded_paths_are_left_out(sync, names):
    bins = ["$RECYCLE.BIN/S-1/$R1.jpg", ".Trash-1000/a.jpg", ".local/share/Trash/files/a.jpg"]
    excluded = ["x/Cache/a.png", "x/b.gif", "2019/raw/a.png", "[old]/a.png", "whole/a.png"]
    kept = ["Trash/a.png", "a.png", "raw/a.png", "x/Caches/a.png"]
    for seed, name in enumerate([*bins, ".trashed-17-a.jpg", *excluded, *kept]):
        save(f"p/{name}", seed)
    patterns = ["Cache", "*.gif", "2019/raw/", "[old]", os.path.abspath("p/whole"), "typo"]

    err = sync(*(f"--exclude={pattern}" for pattern in patterns)).err

    assert names() == kept and err.count("matches nothing") == 1 and "typo matches" in err
    assert "1 file no longer there, or now left out" in sync("--exclude", "Trash").err
    sync("--exclude", "Trash", "--prune")
    assert names() == sorted(excluded + kept[1:])


@needs_unix_names
def test_a_hard_link_is_not_a_duplicate(sync, names, cli):
    os.link(save("p/a.png", 1), "p/b.png")
    os.mkdir("q"), os.link("p/a.png", "q/a.png")
    sync()
    assert names() == ["a.png"]
    sync(folder="q")
    for flags in ((), ("--groups",), ("--removable",)):
        result = cli("dups", "s", "i", "-r", 0, *flags)
        assert result.out == "" and "1 hard link" in result.err


@pytest.mark.parametrize(("encoder", "radius"), [("phash", 6), ("dhash", 6), ("pdq", 31)])
def test_featureless_pictures_are_duplicates_only_if_their_files_are_equal(
    sync, cli, encoder, radius
):
    for colour in ("red", "green", "blue", "white"):
        put(f"p/{colour}.bmp", Image.new("RGB", (200, 150), colour))
    put("p/gradient.png", Image.linear_gradient("L"))
    equal = [put(f"p/{name}.bmp", Image.new("RGB", (200, 150), "black")) for name in ("a", "aa")]
    save("p/other.png", 1)
    sync(encoder=encoder)

    for flags, row in {
        (): [*equal, "0"],
        ("--groups",): equal,
        ("--removable",): [*equal[::-1], "0"],
    }.items():
        result = cli("dups", "s", "i", "-r", radius, *flags)
        assert printed(result) == [row] and "5 featureless pictures" in result.err


def test_a_pdq_hash_of_low_quality_is_featureless(sync, stored):
    for level in range(1, 12):
        put(f"p/{level}.png", photo(1).point(lambda value, level=level: value * level // 11))
    sync(encoder="pdq")
    poor = {key: pdqhash.compute(np.array(Image.open(key)))[1] < 50 for key, _, _ in stored()}
    assert {key: payload["featureless"] for key, _, payload in stored()} == poor
    assert set(poor.values()) == {False, True}


@pytest.mark.parametrize(("encoder", "radius"), [("phash", 6), ("dhash", 6), ("pdq", 31)])
def test_variants_find_turned_and_framed_copies_and_no_others(sync, cli, stored, encoder, radius):
    families = []
    for seed in range(3):
        picture = photo(seed)
        copies = [picture, *map(picture.transpose, Image.Transpose)]
        copies.append(ImageOps.expand(picture, 40, "white").transpose(Image.Transpose.ROTATE_90))
        copies.append(ImageOps.pad(picture, (800, 450), color="black"))
        families.append([put(f"p/{seed} {at}.jpg", copy) for at, copy in enumerate(copies)])
    sync("--variants", encoder=encoder)

    groups = printed(cli("dups", "s", "i", "-r", radius, "--groups", "--threads", 1))
    assert sorted(map(sorted, groups)) == families
    for key, codes, _ in stored():
        assert codes[0] == expected_code(encoder, Image.open(key))
    query = put("q/framed.png", ImageOps.mirror(ImageOps.expand(photo(1), 25, "blue")))
    found = printed(cli("search", "s", "i", query, "-r", radius))
    assert sorted(row[0] for row in found) == families[1]
    assert len(cli("search", "s", "i", "--queries", "q", "-k", 3, "--threads", 1).rows) == 3


def test_an_index_remembers_its_variants(sync, cli, stored):
    put("p/a.jpg", photo(1))
    sync("--variants")
    cli("export", "s", "i", "-o", "dump"), cli("add", "copy", "i", "dump")
    put("p/b.jpg", photo(2)), put("p/a.jpg", photo(3))

    cli("add", "copy", "i", "p", "--threads", 1)

    assert [len(codes) for _, codes, _ in stored(path="copy")] == [8, 8]
    assert "phash, with variants" in cli("info", "copy", "i").out
    cli("add", "s", "plain", "p", "--encode", "phash", "--threads", 1)
    assert "made without --variants" in cli("add", "s", "plain", "p", "--variants", status=1).err
    assert (
        "for pictures" in cli("add", "t", "i", "p", "--variants", "--encode=simhash", status=2).err
    )
    assert "needs a folder" in cli("add", "t", "i", "dump", "--variants", status=2).err
    assert "needs a folder" in cli("add", "t", "i", "dump", "--exclude", "a", status=2).err


def test_a_query_with_variants_gives_one_hit_for_each_value(sync, cli):
    upright = put("p/upright.png", photo(1))
    turned = put("p/turned.png", photo(1).rotate(180))
    other = put("p/other.png", photo(2).resize((320, 240)))
    sync("--variants")
    with hashstore.open("s") as store:  # One code each, so that they are nearest to different ones.
        for key in (upright, turned):
            _, codes, payload = store["i"].get(key)
            store["i"].add(codes[0], key, payload, replace=True)
    found = cli("search", "s", "i", upright, "--group-by", "width", "-k", 2, "--json").out
    assert [json.loads(line)["key"] for line in found.splitlines()] == [upright, other]


def test_dups_of_an_older_releases_pictures_warns_of_no_filter(sync, cli):
    put("p/a.png", photo(1)), put("p/b.bmp", photo(1))
    sync()
    with hashstore.open("s") as store:
        for key, _, payload in store["i"].records():
            del payload["featureless"]
            store["i"].set_payload(key, payload)
    found = cli("dups", "s", "i", "-r", 6, "--threads", 1)
    assert len(found.rows) == 1 and "warning" not in found.err


def test_a_field_added_while_old_pictures_are_hashed_again_is_kept(sync, stored, monkeypatch):
    key = save("p/a.png", 0)
    sync()
    monkeypatch.setattr(syncing, "is_from_older_rules", lambda payload: True)
    hash_files = syncing.FolderSync.hash_files

    def after_a_write(*arguments):
        with hashstore.open("s") as store:
            store["i"].update_payload(key, {"album": "summer"})
        hash_files(*arguments)

    monkeypatch.setattr(syncing.FolderSync, "hash_files", after_a_write)
    sync()
    assert stored()[0][2]["album"] == "summer"
