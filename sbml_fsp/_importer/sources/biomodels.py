"""Downloads from BioModels, kept in a cache."""

import http.client
import json
import os
import re
import time
import urllib.error
import urllib.parse
import urllib.request
from contextlib import suppress
from pathlib import Path

import platformdirs

from ..._errors import ModelError
from ..._host.writing import atomically
from ..._version import __version__
from ..report import Report, listed
from .archives import is_zip, main_file
from .disk import read_file
from .files import LARGEST_FILE, File, check_size, decode, gunzip, is_web_page

_DEFAULT_URL = "https://www.biomodels.org"
_DEFAULT_TIMEOUT = 30.0  # seconds
_PAUSES = (1.0, 2.0, 4.0)  # seconds before each new try
_LONGEST_PAUSE = 30.0  # whatever the service asks for
_WAY_OUT = "download the file yourself and give its path"


def download(model_id: str) -> File:
    folder = Path(os.environ.get("SBML_FSP_CACHE") or platformdirs.user_cache_dir("sbml-fsp"))
    cached = folder / f"{model_id}.xml"
    if os.path.isfile(cached):
        return File(read_file(cached, Report()).text, model_id)
    text = _download_sbml((os.environ.get("SBML_FSP_BIOMODELS_URL") or _DEFAULT_URL).rstrip("/"), model_id)
    with suppress(OSError):  # a cache that cannot be written only costs another download
        folder.mkdir(parents=True, exist_ok=True)
        with atomically(cached) as temporary:
            temporary.write_text(text, encoding="utf-8")
    return File(text, model_id)


def _download_sbml(base: str, model_id: str) -> str:
    names = _main_files(base, model_id)
    likely = [name for name in names if name.lower().endswith((".xml", ".sbml"))]
    for group in (likely, [name for name in names if name not in likely]):
        found = {name: text for name in group if (text := _sbml_in(base, model_id, name))}
        if len(set(found.values())) > 1:
            raise ModelError(
                f"BioModels has several SBML files for {model_id}: {listed(found)}. Choose one, {_WAY_OUT}."
            )
        if found:
            return next(iter(found.values()))
    files = f"its main files are {listed(names)}" if names else "it lists no main file"
    raise ModelError(f"BioModels has no SBML for {model_id}: {files}. Convert the model to SBML and give its path.")


def _main_files(base: str, model_id: str) -> list[str]:
    url = f"{base}/model/files/{model_id}?format=json"
    listing = _fetch(url, model_id)
    if listing is None:
        hint = "Check the id and its revision." if "." in model_id else "Check the id."
        raise ModelError(f"BioModels has no model {model_id} ({url} was not found). {hint}")
    try:
        return [str(file["name"]) for file in json.loads(listing).get("main") or []]
    except (ValueError, LookupError, TypeError, AttributeError):
        raise _out_of_order(f"{url} sent a web page or something else that is no list of files") from None


def _sbml_in(base: str, model_id: str, name: str) -> str | None:
    """The text of one of a model's files, or None if it is in another format."""
    url = f"{base}/model/download/{model_id}?filename={urllib.parse.quote(name, safe='', errors='replace')}"
    data = _fetch(url, model_id)
    if not data:
        raise _out_of_order(f"it lists {name} for {model_id}, but does not send it")
    data = gunzip(data, name)
    try:
        text = main_file(data, name, Report()).text if is_zip(data) else decode(data, name)
    except ModelError:  # a binary file, or an archive of something else
        return None
    if re.search(r"</(\w+:)?sbml\s*>", text):
        return text
    if re.search(r"<(\w+:)?sbml\s", text) or (is_web_page(text) and not name.lower().endswith((".html", ".htm"))):
        raise _out_of_order(f"it sent a web page or a part of the file in place of {name} for {model_id}")
    return None


def _fetch(url: str, model_id: str) -> bytes | None:
    """None if there is no such page."""
    pauses = list(_PAUSES)
    while True:
        try:
            return _request(url, model_id)
        except urllib.error.HTTPError as error:
            error.close()
            if error.code in (http.client.NOT_FOUND, http.client.GONE):
                return None
            if error.code != http.client.TOO_MANY_REQUESTS and error.code < http.client.INTERNAL_SERVER_ERROR:
                raise ModelError(
                    f"BioModels refused to give {model_id} ({url}: {error}). Check that it is public, or {_WAY_OUT}."
                ) from None
            if not pauses:
                raise _out_of_order(f"{url} gave {error} at each of {len(_PAUSES) + 1} tries") from None
            asked = error.headers.get("Retry-After", "").strip()
            time.sleep(min(max(pauses.pop(0), float(asked) if asked.isdecimal() else 0), _LONGEST_PAUSE))
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise ModelError(
                f"Could not download {model_id} from {url}: {error}. BioModels is down or out of reach. Check the "
                f"connection, or {_WAY_OUT}."
            ) from None


def _request(url: str, model_id: str) -> bytes:
    timeout = float(os.environ.get("SBML_FSP_DOWNLOAD_TIMEOUT") or _DEFAULT_TIMEOUT)
    deadline, data = time.monotonic() + timeout, bytearray()
    if not url.startswith(("https://", "http://")):
        raise ValueError("SBML_FSP_BIOMODELS_URL must begin with https:// or http://")
    request = urllib.request.Request(url, headers={"User-Agent": f"sbml-fsp/{__version__}"})
    with urllib.request.urlopen(request, timeout=timeout) as response:
        while len(data) <= LARGEST_FILE and (chunk := response.read1(1 << 20)):
            data += chunk
            if time.monotonic() > deadline:
                raise TimeoutError("timed out")
    check_size(data, model_id)
    return bytes(data)


def _out_of_order(sign: str) -> ModelError:
    return ModelError(f"BioModels is down or busy: {sign}. Try again later, or {_WAY_OUT}.")
