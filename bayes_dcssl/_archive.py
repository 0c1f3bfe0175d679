"""The saved-fit container: a zip file of one JSON document and NumPy arrays. Never a pickle."""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from bayes_dcssl._errors import DataError
from bayes_dcssl._version import __version__

FORMAT = "bayes-dcssl fit"
FORMAT_VERSION = 1
_DOCUMENT = "fit.json"
_ARRAY = "__array__"

PathLike = str | os.PathLike[str]


def write(path: PathLike, state: dict[str, Any]) -> None:
    """Write nested lists, dicts and arrays. `path` holds its old content or all of the new."""
    path = Path(path).expanduser()
    arrays: dict[str, Any] = {}

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"{type(value).__name__} cannot be saved")
        name = f"arrays/{len(arrays)}.npy"
        arrays[name] = value
        return {_ARRAY: name}

    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
    document = json.dumps(header | {"fit": state}, default=set_aside, indent=1)
    if not path.parent.is_dir() or path.is_dir():
        raise DataError(f"Cannot save to {str(path)!r}. Name a file in a folder that exists.")
    draft = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with draft.open("xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_DOCUMENT, document)
                for name, array in arrays.items():
                    with archive.open(name, "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: PathLike) -> dict[str, Any]:
    """What `write` was given."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise DataError(f"There is no file {str(path)!r}. Check the path.")
    try:
        with zipfile.ZipFile(path) as archive:
            text = archive.read(_DOCUMENT)
            header = json.loads(text)
            if header["format"] != FORMAT:
                raise KeyError("format")
            if header["format_version"] > FORMAT_VERSION:
                raise DataError(
                    f"{str(path)!r} was saved by a newer release, in format version "
                    f"{header['format_version']}; this one reads up to {FORMAT_VERSION}. "
                    "Upgrade bayes-dcssl."
                )

            def restore(item: dict[str, Any]) -> Any:
                if item.keys() != {_ARRAY}:
                    return item
                with archive.open(item[_ARRAY]) as member:
                    return np.lib.format.read_array(member, allow_pickle=False)

            return json.loads(text, object_hook=restore)["fit"]
    except DataError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise damaged(path) from error


def damaged(path: PathLike) -> DataError:
    return DataError(
        f"{str(path)!r} is truncated, damaged or not a saved fit. Copy it again, or save it "
        "again with fit.save(path)."
    )
