"""The cache that `hashstore warm` builds serves a container: another user, and nothing writable."""

import json

import pytest
from installation import Installation, copy_compiled_kernels, copy_package, needs_permissions

pytestmark = needs_permissions

WARM = ("-m", "hashstore", "warm")
FIRST_CALL = """
import json, sys
parsed = []
sys.addaudithook(lambda event, details: event == "compile" and parsed.append(str(details[1])))
import hashstore.kernels
assert hashstore.kernels.novel.nested.doubling.double(21) == 42
assert "numba" not in sys.modules
print(json.dumps([name for name in parsed if name.startswith(hashstore.__path__[0])]))
"""


@pytest.fixture
def image():
    """An installation that lacks the code of one kernel."""
    with Installation() as installed:
        copy_package(installed.site)
        copy_compiled_kernels(installed.site / "hashstore/kernels/_compiled")
        installed.seal()
        yield installed


def warm_as_owner(image, **settings):
    image.unseal()
    done = image.run(*WARM, as_owner=True, **settings)
    image.seal()
    assert done.returncode == 0, done.stderr
    return done.stdout


def has_to_compile(image, **settings):
    done = image.run("-c", FIRST_CALL, **settings)
    assert done.returncode == 0, done.stderr
    return "is compiling" in done.stderr


def test_a_warmed_image_serves_another_user_who_can_write_nowhere(image):
    cold = image.run("-c", FIRST_CALL)
    assert "cannot keep the kernels" in cold.stderr and json.loads(cold.stdout)

    assert "1 of them newly compiled" in warm_as_owner(image)
    assert "0 of them newly compiled" in warm_as_owner(image)
    image.site = image.site.rename(image.root / "elsewhere")

    # A folder for other programs' kernels does not hide the image's own.
    for settings in ({}, {"NUMBA_CACHE_DIR": image.scratch}):
        done = image.run("-c", FIRST_CALL, **settings)
        assert (done.stdout, done.stderr) == ("[]\n", "")


def test_a_cache_folder_serves_when_it_is_no_longer_writable(image):
    assert str(image.scratch) in image.run(*WARM, NUMBA_CACHE_DIR=image.scratch).stdout
    image.seal(with_scratch=True)

    assert not has_to_compile(image, NUMBA_CACHE_DIR=image.scratch)


def test_the_chosen_folder_gets_what_was_cached_elsewhere(image):
    warm_as_owner(image)

    assert "0 of them newly" in image.run(*WARM, NUMBA_CACHE_DIR=image.scratch).stdout
    (copy,) = image.scratch.rglob("*.kernel")
    assert copy.name.startswith("novel.")


def test_a_damaged_file_that_cannot_be_replaced_is_healed_in_the_home_folder(image):
    warm_as_owner(image)
    image.unseal()
    (file,) = image.site.rglob("novel.*.kernel")
    file.write_bytes(b"")
    image.seal()

    assert has_to_compile(image, HOME=image.scratch)
    assert not has_to_compile(image, HOME=image.scratch)


def test_warm_says_when_its_cache_would_serve_nobody_or_one_user(image):
    nowhere = image.run(*WARM)
    at_home = image.run(*WARM, HOME=image.scratch)

    assert nowhere.returncode == 1
    assert "none of these folders is writable" in nowhere.stderr
    assert at_home.returncode == 0
    assert "serves only the present user" in at_home.stderr


def test_warm_names_a_kernel_that_does_not_compile(image):
    image.unseal()
    source = image.site / "hashstore/kernels/novel/nested/doubling.py"
    source.write_text(source.read_text().replace("2 * number", "misspelt"))

    done = image.run(*WARM, as_owner=True)

    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "doubling.double" in done.stderr and "misspelt" in done.stderr
