"""Every processor must give the same answers, and run only the instructions that it has."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from llvmlite import binding as llvm

import hashstore
from hashstore.kernels.runtime import cpuid, levels

SCRIPT = Path(__file__).with_name("portable_answers.py")
on_x86 = pytest.mark.skipif(not levels.TRIPLE.startswith("x86_64"), reason="this is about x86-64")


def answers(action, store, **settings):
    command = [sys.executable, SCRIPT, action, store]
    return subprocess.check_output(command, env=os.environ | settings, text=True)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    store = tmp_path_factory.mktemp("portable") / "store"
    return store, answers("make", store)


# Each level takes a minute to compile. `tools/run.py wheel` tries them all.
def test_the_least_level_gives_the_same_answers(made):
    """That process also checks the other's store, which rebuilds each of its tables."""
    if "generic" not in [lesser.name for lesser in levels.usable()[1:]]:
        pytest.skip("this processor has only one level")
    store, best = made

    assert len(best.splitlines()) > 10
    assert answers("read", store, HASHSTORE_LEVEL="generic") == best


@on_x86
def test_the_features_found_are_those_that_llvm_finds():
    needed = {feature.removeprefix("+") for feature in levels.LEVELS[-1].features}
    present = llvm.get_host_cpu_features()

    assert cpuid.features() == {feature for feature in needed if present[feature]}


@pytest.fixture
def best_level(monkeypatch):
    """The level for a processor with every feature but some, under some settings."""

    def choose(*, without=(), saved_registers=0xE7, last_leaf=7, **settings):
        def leaf(number):
            return [number or last_leaf, -1, -1, -1] if number < 2**31 else [2**32 - 1] * 4

        features = cpuid.decode(leaf, lambda: saved_registers) - set(without)
        monkeypatch.setattr(cpuid, "features", lambda: features)
        for name in ("HASHSTORE_LEVEL", "NUMBA_CPU_NAME"):
            monkeypatch.setenv(name, settings.get(name, ""))
        return levels.usable.__wrapped__()[0].name

    return choose


@on_x86
@pytest.mark.parametrize(
    ("processor", "level"),
    [
        ({}, "avx512-popcnt"),
        ({"without": ["avx512vpopcntdq"]}, "avx512-vnni"),
        ({"without": ["avx512vnni"]}, "avx512"),
        ({"without": ["avx512bw"]}, "avx2"),
        ({"without": ["bmi2"]}, "sse4"),
        ({"without": ["popcnt"]}, "generic"),
        ({"saved_registers": 0b011}, "sse4"),
        ({"last_leaf": 6}, "sse4"),
        ({"HASHSTORE_LEVEL": "avx2"}, "avx2"),
        ({"HASHSTORE_LEVEL": "avx512", "without": ["avx512f"]}, "avx2"),
        ({"NUMBA_CPU_NAME": "x86-64-v3"}, "avx2"),
        ({"NUMBA_CPU_NAME": "x86-64-v2"}, "sse4"),
        ({"NUMBA_CPU_NAME": "generic"}, "generic"),
        ({"NUMBA_CPU_NAME": "znver4", "without": ["avx2"]}, "sse4"),
    ],
)
def test_the_level_is_the_best_that_the_processor_and_settings_allow(processor, level, best_level):
    assert best_level(**processor) == level


@pytest.mark.skipif(not levels.LEVELS, reason="this architecture has no levels")
def test_an_unknown_level_is_an_error_that_lists_the_known_ones(best_level):
    with pytest.raises(hashstore.Error, match=r"HASHSTORE_LEVEL names the level 'avx3'.*generic"):
        best_level(HASHSTORE_LEVEL="avx3")
