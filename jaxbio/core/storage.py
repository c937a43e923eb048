"""Saved files: readable JSON with a format name and version, written whole or not at all."""

import json
import math
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from .errors import JaxbioError, kind_of

T = TypeVar("T")


def plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return plain(np.asarray(value).tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    # JSON has no NaN or infinity. `float` and `np.array(..., dtype=float)` read these words back.
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise JaxbioError(f'path must be the name of a file, such as "saved.json", not {kind_of(path)}.')
    return Path(path)


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace `path` in one step, so that a crash leaves the old file or the new one."""
    target = _as_path(path)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise JaxbioError(f"Cannot write {target}: {error.strerror}. Any earlier file is unchanged.") from None
    finally:
        if draft.exists():
            draft.unlink()


def save_document(path: str | os.PathLike[str], kind: str, version: int, content: dict[str, Any]) -> None:
    document = {"format": f"jaxbio {kind}", "version": version, **plain(content)}
    write_atomically(path, (json.dumps(document, indent=1, allow_nan=False, ensure_ascii=False) + "\n").encode())


def load_document(path: str | os.PathLike[str], kind: str, newest: int, build: Callable[[dict[str, Any]], T]) -> T:
    """`build(document)` for a file of this `kind` and a version up to `newest`. Any fault is a `JaxbioError`."""
    try:
        document = json.loads(_as_path(path).read_bytes())
    except OSError as error:
        raise JaxbioError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise JaxbioError(f"{path} is damaged: it is not valid JSON ({error}). Restore it from a copy.") from None
    found = document.get("format") if isinstance(document, dict) else None
    if found != f"jaxbio {kind}":
        raise JaxbioError(f"{path} is not a saved {kind}: its format is {found!r}.")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise JaxbioError(f"{path} is damaged: its format version is {version!r}. Restore it from a copy.")
    if version > newest:
        raise JaxbioError(f"{path} has format version {version}, and this jaxbio reads up to {newest}. Upgrade jaxbio.")
    try:
        return build(document)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        fault = f"the entry {error} is missing" if isinstance(error, KeyError) else str(error)
        raise JaxbioError(f"{path} is damaged: {fault}. Restore it from a copy.") from None
