"""The commands of docker/, read from its files and run without Docker."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

from invgft._operations import cache_dir
from loadtest.programs import PASSWORD

ROOT = Path(__file__).parents[2]
PACKAGES = str(Path(yaml.__file__).parents[1])  # where the dependencies are installed
COMPOSE_FILE = ROOT / "docker" / "compose.yaml"
SECRETS = {
    "RAY_AUTH_TOKEN": "token-of-the-nodes",
    "INVGFT_TOKEN": "token-of-the-clients",
    "DATABASE_PASSWORD": PASSWORD,
}


def stages():
    """The (instruction, argument) pairs of each stage of the Dockerfile."""
    text = (ROOT / "docker" / "Dockerfile").read_text().replace("\\\n", "")
    return [
        re.findall(r"^([A-Z]+) (.*)$", stage, re.MULTILINE)
        for stage in re.split(r"^FROM .*$", text, flags=re.MULTILINE)[1:]
    ]


def services():
    """The services of the compose file, with the secrets and the defaults filled in."""
    text = re.sub(
        r"\$\{(\w+):[-?]([^}]*)\}",
        lambda match: SECRETS.get(match[1], match[2]),
        COMPOSE_FILE.read_text(),
    )
    return yaml.safe_load(text)["services"]


class Image:
    """The Dockerfile's build stage, carried out with `root` for the root of its file system.

    The dependencies and the compiled kernels come from the environment of the tests, to save
    minutes.
    """

    def __init__(self, root: Path):
        self._root = root
        build, final = stages()
        self._build(build)
        self._final = dict(final)
        self._variables = self._parse(self._final["ENV"]) | {
            "PYTHONPATH": PACKAGES,
            "INVGFT_CACHE_DIR": str(cache_dir()),
        }
        self.health_check = ["sh", "-c", self._final["HEALTHCHECK"].partition("CMD ")[2]]

    def command(self, service):
        return [*json.loads(self._final["ENTRYPOINT"]), *services()[service]["command"]]

    def variables(self, service):
        machine = {name: value for name, value in os.environ.items() if name.startswith("NUMBA_")}
        return machine | self._variables | services()[service]["environment"]

    def _build(self, instructions):
        variables = os.environ | {
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
            "PYTHONPATH": PACKAGES,
            "PIP_NO_INDEX": "1",
            "PIP_NO_DEPS": "1",
            "PIP_NO_BUILD_ISOLATION": "0",  # which pip reads as "build_isolation = False"
            "PIP_DISABLE_PIP_VERSION_CHECK": "1",
        }
        folder = self._root
        for instruction, argument in instructions:
            match instruction:
                case "ENV":
                    variables |= self._parse(argument)
                case "WORKDIR":
                    folder = Path(f"{self._root}{argument}")
                    folder.mkdir(parents=True)
                case "COPY":
                    *sources, target = argument.split()
                    for source in (ROOT / name for name in sources):
                        if source.is_dir():
                            shutil.copytree(source, folder / target)
                        else:
                            (folder / target).mkdir(exist_ok=True)
                            shutil.copy(source, folder / target)
                case "RUN":
                    subprocess.run(argument, shell=True, check=True, cwd=folder, env=variables)
                case _:
                    raise ValueError(f"The build stage has an unexpected {instruction}.")

    def _parse(self, assignments):
        pairs = (assignment.split("=", 1) for assignment in shlex.split(assignments))
        return {
            name: f"{self._root}{os.path.expandvars(value)}" if value.startswith("/") else value
            for name, value in pairs
        }
