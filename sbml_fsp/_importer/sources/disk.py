"""Files on the disk, packed or not."""

import os
from functools import partial
from pathlib import Path

from ..._errors import ModelError
from ..report import Report
from .archives import is_zip, main_file
from .files import File, decode, gunzip, read_limited, spellings


def read_file(path: Path, report: Report) -> File:
    name = str(path)
    try:
        if path.is_dir():
            raise ModelError(f"{path} is a folder. Name the model file inside it.")
        with path.open("rb") as file:
            data = gunzip(read_limited(file, name), name)
    except FileNotFoundError:
        raise ModelError(f"No such file: {path}") from None
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from None
    if is_zip(data):
        return main_file(data, name, report)
    return file_at(path, decode(data, name), report)


def file_at(path: Path, text: str, report: Report) -> File:
    real = Path(os.path.realpath(path))
    folders = [path.parent, real.parent]  # they differ for a link
    return File(text, str(path), partial(find_in, folders, report), str(real), on_disk=True)


def find_in(folders: list[Path], report: Report, reference: str) -> File | None:
    paths = (folder / path for folder in folders for path in spellings(reference))
    return next((read_file(path, report) for path in paths if os.path.isfile(path)), None)
