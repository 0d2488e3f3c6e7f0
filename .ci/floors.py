"""Print a pin at the lowest declared version of each package that the tests use, or --check the pins."""

import re
import sys
import tomllib
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


def floors(requirements: list[str]) -> Iterator[tuple[str, str]]:
    for requirement in requirements:
        if own := re.fullmatch(rf"{PROJECT['name']}\[(.+)\]", requirement):
            for extra in own[1].split(","):
                yield from floors(PROJECT["optional-dependencies"][extra])
        elif found := re.fullmatch(r"([\w.-]+)(?:\[.+\])?>=([\d.]+)(?:,[^;]+)?", requirement):
            yield found[1], found[2]
        else:
            sys.exit(f"{requirement} must declare its lowest version, as in name>=1.2.")


def release(number: str) -> str:
    """2, 2.0 and 2.0.0 are one release."""
    return re.sub(r"(\.0)+$", "", number)


if __name__ == "__main__":
    for name, floor in floors([*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["test"]]):
        if sys.argv[1:] != ["--check"]:
            print(f"{name}=={floor}")
        elif release(version(name)) != release(floor):
            sys.exit(f"{name} {version(name)} is installed, not its lowest declared version, {floor}.")
