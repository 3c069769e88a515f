"""Has a wheel carry compiled kernels. All else about the package is in pyproject.toml."""

import logging
import os
import subprocess
import sys
from pathlib import Path

from setuptools import setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_py import build_py


class BuildWithKernels(build_py):
    def run(self) -> None:
        if self.editable_mode:  # The source will change, so its kernels compile at first use.
            super().run()
            return
        # An earlier build may have left modules that are gone now. Its kernels are worth keeping.
        for module in Path(self.build_lib).rglob("*.py"):
            module.unlink()
        super().run()
        command = [sys.executable, "-B", "-m", "hashstore.kernels.runtime.building"]
        # Named outright, since PYTHONSAFEPATH would keep the working folder off the path.
        paths = [os.path.abspath(self.build_lib), *filter(None, [os.environ.get("PYTHONPATH")])]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
        if subprocess.call(command, cwd=self.build_lib, env=environment):
            if os.environ.get("HASHSTORE_BUILD_LEVELS"):
                sys.exit("error: cannot compile the kernels that HASHSTORE_BUILD_LEVELS asks for")
            logging.warning("warning: kernels that are not in the wheel will compile at first use")


class PlatformWheel(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        """The kernels are machine code, but they serve every release of Python."""
        return "py3", "none", self.plat_name.lower().replace("-", "_").replace(".", "_")


setup(cmdclass={"build_py": BuildWithKernels, "bdist_wheel": PlatformWheel})
