"""Files as people have them."""

import gzip
import io
import zipfile

import libsbml
import pytest
from truth import MODELS

from sbml_fsp import ModelError, load
from sbml_fsp._importer.sources import files

XML = (MODELS / "telegraph.xml").read_text().replace(' id="telegraph"', ' id="telegraph" name="Gène µ"')
ANTIMONY = (MODELS / "telegraph.ant").read_text() + 'telegraph is "Gène µ"\n'
MANIFEST = """<omexManifest xmlns="http://identifiers.org/combine.specifications/omex-manifest">
<content location="./other.xml" format="http://identifiers.org/combine.specifications/sbml"/>
<content location="./models/main.xml" format="http://identifiers.org/combine.specifications/sbml" master="true"/>
</omexManifest>"""


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16, big-endian and unmarked": lambda text: text.encode("utf-16-be"),
    "Latin-1, declared": lambda text: text.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    "Latin-1, undeclared": lambda text: text.encode("latin-1"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "leading blank lines": lambda text: ("\n\n  " + text).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "zip from a Mac": lambda text: zipped({"a/m.xml": text, "__MACOSX/a/._m.xml": "\0", "a/README": "Hello"}),
}


@pytest.mark.parametrize("text", [XML, ANTIMONY], ids=["SBML", "Antimony"])
@pytest.mark.parametrize("form", FORMS)
def test_a_file_in_any_form(form, text, tmp_path):
    path = tmp_path / "modèle 基因.dat"
    path.write_bytes(FORMS[form](text))
    for source in (path, str(path)):
        assert repr(load(source)) == repr(load(XML))
    assert "Gène µ" in repr(load(path))


def test_a_combine_archive_gives_its_master_file(tmp_path):
    other = (MODELS / "toggle_switch.xml").read_text()
    (path := tmp_path / "a.omex").write_bytes(
        zipped({"manifest.xml": MANIFEST, "other.xml": other, "models/main.xml": XML})
    )
    assert "mRNA" in load(path).species


def test_a_libsbml_document_is_left_unchanged():
    document = libsbml.readSBMLFromString(XML)
    before = libsbml.writeSBMLToString(document)
    assert "mRNA" in load(document).species
    assert libsbml.writeSBMLToString(document) == before


def nested(depth):
    return XML.replace("<ci> Off </ci>", "<apply><abs/>" * depth + "<ci> Off </ci>" + "</apply>" * depth)


BAD_FILES = {
    "is empty": b" \n",
    "web page": b"\n\n<!doctype html>\n<html><body>Not found",
    r"not well-formed XML.*line \d+": XML[:900].encode(),
    "root element is <sedML>": b"<sedML/>",
    "not valid Antimony.*line 2": b"X = 1\nX => ;; * 2 (",
    "binary file": b"\x89PNG\r\n\x1a\n\0\0\0",
    "damaged": gzip.compress(XML.encode())[:200],
    "several files.*a.xml, b.xml": zipped({"a.xml": XML, "b.xml": XML}),
    "XML entities": b'<!DOCTYPE sbml [<!ENTITY a "b">]><sbml/>',
    "limit is a depth of 1000": nested(100_000).encode(),
    "formula that is nested too deeply": b"=> X; " + b"(" * 100_000 + b"1" + b")" * 100_000,
}


@pytest.mark.parametrize("message", BAD_FILES)
def test_a_bad_file_is_called_what_it_is(message, tmp_path):
    (path := tmp_path / "model.xml").write_bytes(BAD_FILES[message])
    with pytest.raises(ModelError, match=message):
        load(path)


def test_deep_nesting_within_the_limit():
    assert load(nested(950)).propensities([[1, 0, 0]])[0, 0] == 0.4


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda data: zipped({"m.xml": data})])
def test_the_limit_on_size(pack, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "LARGEST_FILE", 2_000_000)
    (path := tmp_path / "big").write_bytes(pack(b" " * 3_000_000))
    with pytest.raises(ModelError, match="limit of 2 MB"):
        load(path)


def test_what_is_no_model_at_all(tmp_path):
    with pytest.raises(ModelError, match=r"No such file: .*absent k=2\.xml"):
        load(str(tmp_path / "absent k=2.xml"))
    with pytest.raises(ModelError, match="folder"):
        load(tmp_path)
    with pytest.raises(TypeError, match="not int"):
        load(3)
