"""Runs the demo, the tests or a build in a virtual environment that it makes for itself.

python3 tools/run.py demo
python3 tools/run.py test [pytest's arguments]
python3 tools/run.py lint
python3 tools/run.py wheel                      (for release, into dist/)
python3 tools/run.py bench NAME [arguments]     (a script in tools/bench/)
"""

import hashlib
import os
import platform
import subprocess
import sys
import sysconfig
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv-{}.{}".format(*sys.version_info)
SCRIPTS = Path(sysconfig.get_path("scripts", "venv", {"base": str(ENVIRONMENT)}))
PROGRAM_SUFFIX = sysconfig.get_config_var("EXE")
PYTHON = SCRIPTS / f"python{PROGRAM_SUFFIX}"
EXTRAS = {"demo": "", "test": "[test]", "lint": "[lint]", "bench": "[bench]", "wheel": "[test]"}


def call(*command: object, directory: Path = ROOT, **settings: str) -> None:
    status = subprocess.call(
        [str(part) for part in command], cwd=directory, env=os.environ | settings
    )
    if status:
        sys.exit(status)


def install(task: str) -> None:
    """Install what a task needs, unless that was done for this checkout's present requirements."""
    wanted = hashlib.sha256(bytes(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    stamp = ENVIRONMENT / f"installed-for-{task}"
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing into {ENVIRONMENT} ...", file=sys.stderr, flush=True)
    if not (SCRIPTS / f"pip{PROGRAM_SUFFIX}").exists():
        call(sys.executable, "-m", "venv", ENVIRONMENT)
    call(PYTHON, "-m", "pip", "install", "--quiet", "--editable", f".{EXTRAS[task]}")
    stamp.write_text(wanted)


def build_wheel() -> None:
    """Build a wheel with every level, and try each that this processor runs."""
    command = [PYTHON, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", "dist", "."]
    if platform.libc_ver()[0] == "glibc":
        # Package indexes refuse the plain tag. Kernels need no particular release of the C library.
        tag = sysconfig.get_platform().replace("linux-", "manylinux2014_")
        command.append(f"--config-settings=--build-option=--plat-name={tag}")
    call(*command, HASHSTORE_BUILD_LEVELS="all")
    wheel = max((ROOT / "dist").glob("*.whl"), key=os.path.getmtime)
    tests = ("tests/test_wheel.py", "-k", "each_level")
    call(PYTHON, "-m", "pytest", "-q", *tests, HASHSTORE_TEST_WHEEL=str(wheel))
    print(wheel)


def main(task: str = "", *arguments: str) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("hashstore needs Python 3.11 or newer")
    if task not in EXTRAS or (task == "bench" and not arguments):
        print(__doc__, file=sys.stderr)
        sys.exit(0 if task in ("-h", "--help") else 2)
    install(task)
    if task in ("test", "bench"):
        call(PYTHON, "-m", "hashstore", "warm")  # Or each process would compile for itself.
    if task == "demo":
        call(PYTHON, "-m", "hashstore", "demo", *arguments)
    elif task == "test":
        workers = min((os.cpu_count() or 1) + 1, 4)  # One spare, since tests wait for syncs.
        options = "-q", "-n", workers, "--dist", "loadfile"
        # The workers fill the cores, so a BLAS that spins in more threads only takes their time.
        call(PYTHON, "-m", "pytest", *options, *arguments, OPENBLAS_NUM_THREADS="1")
    elif task == "bench":
        script = ROOT / "tools" / "bench" / f"{arguments[0]}.py"
        call(PYTHON, script, *arguments[1:], directory=Path.cwd())
    elif task == "wheel":
        build_wheel()
    else:
        call(PYTHON, "-m", "ruff", "check", ".")
        call(PYTHON, "-m", "ruff", "format", "--check", ".")
        call(PYTHON, "-m", "mypy")
        call(SCRIPTS / f"lint-imports{PROGRAM_SUFFIX}")


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit(130)
