"""The integrations' libraries are optional."""

import importlib
import subprocess
import sys

import pytest

import hashstore


def test_importing_hashstore_imports_no_integration():
    program = "import sys, hashstore.integrations; hashstore.Index; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"langchain_core", "sklearn", "scipy"} & set(modules)


@pytest.mark.parametrize(
    ("extra", "module"), [("langchain", "langchain_core.documents"), ("sklearn", "sklearn")]
)
def test_a_missing_library_is_named_with_its_extra(extra, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, f"hashstore.integrations.{extra}", raising=False)
    with pytest.raises(ImportError, match=rf"hashstore-lmdb\[{extra}\]") as raised:
        importlib.import_module(f"hashstore.integrations.{extra}")
    assert isinstance(raised.value, hashstore.Error)
