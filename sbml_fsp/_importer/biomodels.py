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

from .._errors import ModelError
from .._writing import atomically
from .files import LARGEST_FILE, read_text, unpack_text

_DEFAULT_URL = "https://www.biomodels.org"
_DEFAULT_TIMEOUT = 30.0  # seconds


def download(model_id: str) -> str:
    folder = Path(os.environ.get("SBML_FSP_CACHE") or platformdirs.user_cache_dir("sbml-fsp"))
    cached = folder / f"{model_id}.xml"
    if cached.is_file():
        return read_text(cached)
    base = (os.environ.get("SBML_FSP_BIOMODELS_URL") or _DEFAULT_URL).rstrip("/")
    listing = _fetch(f"{base}/model/files/{model_id}?format=json", model_id)
    try:
        query = urllib.parse.urlencode(
            {"filename": json.loads(listing)["main"][0]["name"]}, quote_via=urllib.parse.quote
        )
    except (ValueError, LookupError, TypeError):
        raise ModelError(f"{base} lists no main file for {model_id}. Check the id.") from None
    text = unpack_text(_fetch(f"{base}/model/download/{model_id}?{query}", model_id), model_id)
    if not re.search(r"</(\w+:)?sbml\s*>", text):
        raise ModelError(
            f"{base} sent a web page or another file that is not whole SBML for {model_id}. Try again later."
        )
    with suppress(OSError):  # a cache that cannot be written only costs another download
        folder.mkdir(parents=True, exist_ok=True)
        with atomically(cached) as temporary:
            temporary.write_text(text, encoding="utf-8")
    return text


def _fetch(url: str, model_id: str) -> bytes:
    data = bytearray()
    try:
        timeout = float(os.environ.get("SBML_FSP_DOWNLOAD_TIMEOUT") or _DEFAULT_TIMEOUT)
        deadline = time.monotonic() + timeout
        if not url.startswith(("https://", "http://")):
            raise ValueError("SBML_FSP_BIOMODELS_URL must begin with https:// or http://")
        with urllib.request.urlopen(url, timeout=timeout) as response:
            while len(data) <= LARGEST_FILE and (chunk := response.read1(1 << 20)):
                data += chunk
                if time.monotonic() > deadline:
                    raise TimeoutError("timed out")
    except (OSError, ValueError, http.client.HTTPException) as error:
        if isinstance(error, urllib.error.HTTPError):
            error.close()
            if error.code == http.client.NOT_FOUND:
                raise ModelError(f"BioModels has no model {model_id} ({url} was not found).") from None
        raise ModelError(
            f"Could not download {model_id} from {url}: {error}. Check the connection, or download the file "
            "yourself and give its path."
        ) from None
    if len(data) > LARGEST_FILE:
        raise ModelError(f"{model_id} is larger than the limit of {LARGEST_FILE // 10**6} MB for a model.")
    return bytes(data)
