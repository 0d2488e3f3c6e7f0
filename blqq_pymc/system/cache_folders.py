"""Somewhere for PyTensor and ArviZ to write: without it, importing either fails in a read-only home."""

import atexit
import os
import shutil
import sys
import tempfile
from functools import cache
from pathlib import Path

from blqq_pymc.errors import InputError


def provide_cache_folders() -> None:
    """Point any default folder that cannot be written at a temporary one, as Matplotlib does for itself."""
    if sys.platform == "win32":  # their folders are not in the home there
        return
    home = Path(os.path.expanduser("~"))
    caches = home / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    if not _is_writable(Path(os.environ.get("XDG_CACHE_HOME") or caches, "arviz")):
        os.environ["XDG_CACHE_HOME"] = _spare_folder()
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if "base_compiledir" not in flags + _pytensor_settings() and not _is_writable(home / ".pytensor"):
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={_spare_folder()}".lstrip(",")


def _pytensor_settings() -> str:
    names = os.environ.get("PYTENSORRC", "~/.pytensorrc").split(os.pathsep)
    files = [path for path in map(os.path.expanduser, names) if os.path.isfile(path)]
    return "".join(Path(path).read_text(errors="replace") for path in files if os.access(path, os.R_OK))


def _is_writable(folder: Path) -> bool:
    """Whether the folder can be written in, or made."""
    nearest = next((path for path in (folder, *folder.parents) if os.path.exists(path)), folder)
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError:
        return False
    return True


@cache
def _spare_folder() -> str:
    try:
        folder = tempfile.mkdtemp(prefix="blqq-")
    except OSError as error:
        raise InputError(
            "PyMC and ArviZ need a folder to write in, and neither the home folder nor a temporary one is "
            "writable. Set HOME or TMPDIR to one that is."
        ) from error
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
