"""Telling the user's source code from that of libraries, and naming the line that an operation came from."""

import functools
import linecache
import os
import sysconfig

import equinox
import jax
from jax.extend.core import JaxprEqn

_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(kind) + os.sep for kind in ("stdlib", "purelib", "platlib")),
    *(os.path.dirname(file) + os.sep for file in (os.path.dirname(__file__), jax.__file__, equinox.__file__)),
    "<frozen ",
)


@functools.cache
def is_library(path: str) -> bool:
    """Whether the file belongs to Python, to jaxbio or to another installed package."""
    return path.startswith(_LIBRARY_FOLDERS)


def place_of(equation: JaxprEqn) -> str:
    """The user's line that made `equation`, as "model.py, line 3: its text"; empty if there is none."""
    traceback = equation.source_info.traceback
    if traceback is None:
        return ""
    for frame in traceback.frames:
        if not is_library(frame.file_name):
            text = linecache.getline(frame.file_name, frame.line_num).strip()
            return f"{os.path.basename(frame.file_name)}, line {frame.line_num}" + (f": {text}" if text else "")
    return ""
