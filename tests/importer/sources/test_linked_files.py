"""Models in several files, archives, packages and characters. Each model makes X at a rate that tells it apart."""

import os
import re
import tempfile

import libsbml
import pytest
from test_sources import zipped

from sbml_fsp import ModelError, ModelWarning, UnsupportedModelError, load

L3 = "http://www.sbml.org/sbml/level3/version1"
COMP = f'xmlns:comp="{L3}/comp/version1" comp:required="true"'


def sbml(k, declarations="", more=""):
    return f"""<sbml xmlns="{L3}/core" level="3" version="1" {declarations}><model id="m" name="Gène">
<listOfCompartments><compartment id="cell" size="2" constant="true"/></listOfCompartments>
<listOfSpecies><species id="X" compartment="cell" initialAmount="0" hasOnlySubstanceUnits="false"
 boundaryCondition="false" constant="false"/></listOfSpecies>
<listOfParameters><parameter id="k" value="{k}" constant="true"/></listOfParameters>
<listOfReactions><reaction id="J" reversible="false" fast="false">
<listOfProducts><speciesReference species="X" stoichiometry="1" constant="true"/></listOfProducts>
<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><ci>k</ci></math></kineticLaw>
</reaction></listOfReactions>{more}</model></sbml>"""


def whole(source, declarations="", unused=""):
    """A model that consists of the one in another file."""
    return f"""<sbml xmlns="{L3}/core" level="3" version="1" {COMP} {declarations}><model id="m">
<comp:listOfSubmodels><comp:submodel comp:id="A" comp:modelRef="part"/></comp:listOfSubmodels></model>
<comp:listOfExternalModelDefinitions><comp:externalModelDefinition comp:id="part" comp:source="{source}"
 comp:modelRef="m"/>{unused}</comp:listOfExternalModelDefinitions></sbml>"""


def manifest(*entries):
    """From (location, format) pairs. A star after the format marks a master."""
    contents = "".join(
        f'<content location="{location}" master="{str("*" in kind).lower()}" '
        f'format="http://identifiers.org/combine.specifications/{kind.strip("*")}"/>'
        for location, kind in [(".", "omex"), *entries]
    )
    return (
        f'<omexManifest xmlns="http://identifiers.org/combine.specifications/omex-manifest">{contents}</omexManifest>'
    )


def write(folder, files):
    """Returns the path of the first."""
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / next(iter(files))


def archive(folder, files):
    return write(folder, {"a.omex": zipped(files)})


def rate(source):
    return load(source).propensities([[0]]).item()


@pytest.fixture(autouse=True)
def _decoys(tmp_path, monkeypatch):
    """The current folder has wrong files of the right names, and no temporary file may stay."""
    write(tmp_path / "here", {"lib.ant": "k = 99", "deep.ant": "k = 99", "part.xml": sbml(99)})
    monkeypatch.chdir(tmp_path / "here")
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    yield
    assert not os.listdir(scratch)


MAIN = 'import "{}"\nJ: => X; k; X = 0'
LINKED = {
    "import": {"m.ant": MAIN.format("lib.ant"), "lib.ant": "k = 3"},
    "import from above": {"a/m.ant": MAIN.format("../lib.ant"), "lib.ant": "k = 3"},
    "import with a backslash": {"m.ant": MAIN.format("sub\\lib.ant"), "sub/lib.ant": "k = 3"},
    "nested import": {
        "m.ant": MAIN.format("sub/lib.ant"),
        "sub/lib.ant": 'import "deep.ant"',
        "sub/deep.ant": "k = 3",
        "deep.ant": "k = 98",
    },
    "nested import, as seen from the model": {
        "m.ant": MAIN.format("sub/lib.ant"),
        "sub/lib.ant": 'import /* why not */ "deep.ant"',
        "deep.ant": "k = 3",
    },
    "import in UTF-16": {"m.ant": MAIN.format("β.ant"), "β.ant": "# β\rk = 3".encode("utf-16")},
    "import in a comment": {"m.ant": '# import "a"\n/*\nimport "b" */ J: => X; 3; X = 0; J is "import \\"c\\""'},
    "import of SBML": {"m.ant": 'import "part.xml"\nmodel top\nA: m(); A.k = 3\nend', "part.xml": sbml(1)},
    "import of SBML with submodels": {
        "m.ant": 'import "sub/whole.xml"\nmodel top\nB: m()\nend',
        "sub/whole.xml": whole("part.xml"),
        "sub/part.xml": sbml(3),
    },
    "submodel": {"m.xml": whole("part.xml"), "part.xml": sbml(3)},
    "submodel, percent-encoded": {"m.xml": whole("my%20p%C3%A4rt.xml"), "my pärt.xml": sbml(3)},
    "submodel with a percent sign": {"m.xml": whole("a%20b.xml"), "a%20b.xml": sbml(3)},
    "submodel as a URI": {"m.xml": whole("file:part.xml"), "part.xml": sbml(3)},
    "submodel in Latin-1": {"m.xml": whole("part.xml"), "part.xml": sbml(3).encode("latin-1")},
    "nested submodel": {"m.xml": whole("sub/m.xml"), "sub/m.xml": whole("part.xml"), "sub/part.xml": sbml(3)},
    "unused definition": {
        "m.xml": whole("part.xml", unused='<comp:externalModelDefinition comp:id="u" comp:source="gone.xml"/>'),
        "part.xml": sbml(3),
    },
}


@pytest.mark.parametrize("case", LINKED)
def test_a_file_is_sought_from_the_one_that_names_it(case, tmp_path):
    path = write(tmp_path / "run 12:30 %41 é#?", LINKED[case])
    assert rate(path) == rate(os.path.relpath(path)) == rate(load(path)._sbml) == 3


@pytest.mark.parametrize("case", LINKED)
def test_a_member_is_sought_in_the_archive(case, tmp_path):
    files = LINKED[case]
    write(tmp_path, {"lib.ant": "k = 97", "part.xml": sbml(97)})
    assert rate(archive(tmp_path, {"manifest.xml": manifest((next(iter(files)), "text*")), **files})) == 3


@pytest.mark.parametrize("case", ["import", "import of SBML", "submodel", "nested submodel"])
def test_a_part_is_not_taken_for_the_model(case, tmp_path):
    assert repr(load(archive(tmp_path, LINKED[case]))) == repr(load(write(tmp_path, LINKED[case])))


def test_text_finds_its_files_in_the_current_folder():
    assert rate(MAIN.format("lib.ant")) == rate(whole("part.xml")) == 99


def test_absolute_paths(tmp_path):
    part = write(tmp_path / "a b", {"part.xml": sbml(3), "lib.ant": "k = 3"})
    assert rate(whole(part.as_uri())) == rate(whole(part)) == rate(MAIN.format(part.with_name("lib.ant"))) == 3


def test_a_guess_at_an_import_is_announced(tmp_path):
    with pytest.warns(ModelWarning, match=r"here.lib\.ant was taken"):
        assert rate(write(tmp_path, {"m.ant": MAIN.format("lib.ant")})) == 99
    with pytest.warns(ModelWarning, match=r"lib\.ant was taken"):
        assert rate(write(tmp_path, {"m.ant": MAIN.format("C:/old/lib.ant"), "lib.ant": "k = 3"})) == 3


def test_a_libsbml_document_remembers_its_folder(tmp_path):
    path = write(tmp_path / "12:30 %41", LINKED["submodel"])
    for name in (str(path), os.path.relpath(path)):
        document = libsbml.readSBMLFromFile(name)
        before = libsbml.writeSBMLToString(document)
        assert rate(document) == rate(document.getModel()) == 3
        assert libsbml.writeSBMLToString(document) == before


BROKEN = {
    r'Line 1 of .*m\.ant.* imports "gone\.ant", which was not found': {"m.ant": MAIN.format("gone.ant")},
    "imports itself": {"m.ant": MAIN.format("lib.ant"), "lib.ant": 'import "./m.ant"'},
    r"Error in file '[^']*lib\.ant[^']*', line 2": {"m.ant": MAIN.format("lib.ant"), "lib.ant": "\nk = = 3"},
    r"lib\.ant.* line 2 has the character 'β'": {"m.ant": MAIN.format("lib.ant"), "lib.ant": "\nβ = 3"},
    "'part' stands for different models": {
        "m.ant": 'import "a.xml"\nimport "b.xml"\nA: a(); B: b()',
        "a.xml": whole("1.xml").replace('<model id="m"', '<model id="a"'),
        "b.xml": whole("2.xml").replace('<model id="m"', '<model id="b"'),
        "1.xml": sbml(1),
        "2.xml": sbml(2),
    },
    "nested too deeply": {"m.ant": MAIN.format("lib.ant"), "lib.ant": "k = " + "(" * 100_000},
    r"from part\.xml, which was not found": {"m.xml": whole("part.xml")},
    "a submodel of itself": {"m.xml": whole("part.xml"), "part.xml": whole("m.xml")},
    r"part\.xml.* is not valid SBML": {"m.xml": whole("part.xml"), "part.xml": sbml("three")},
    "cannot be flattened": {"m.xml": whole("part.xml"), "part.xml": sbml(3).replace('id="m"', 'id="other"')},
}


@pytest.mark.parametrize("message", BROKEN)
def test_a_broken_link_is_named(message, tmp_path):
    files = BROKEN[message]
    packed = archive(tmp_path, {"manifest.xml": manifest((next(iter(files)), "text*")), **files})
    for source in (write(tmp_path, files), packed):
        with pytest.raises(ModelError, match=message) as refusal:
            load(source)
        assert "scratch" not in str(refusal.value)


@pytest.mark.parametrize("main", [MAIN.format("../lib.ant"), MAIN.format("lib.ant"), whole("../part.xml")])
def test_a_member_cannot_name_a_file_outside(main, tmp_path):
    write(tmp_path, {"lib.ant": "k = 97", "part.xml": sbml(97)})
    with pytest.raises(ModelError, match="not found"):
        load(archive(tmp_path / "folder", {"model": main}))


@pytest.mark.parametrize(
    ("location", "member"),
    [
        ("./my%20mod%C3%A8le.xml", "my modèle.xml"),
        ("mode\u0300le.xml", "modèle.xml"),
        ("50%25.xml", "50%25.xml"),
        (".\\models\\m.xml", "models/m.xml"),
        ("models/m.xml", "models\\m.xml"),
        ("/models/../m.xml", "./m.xml"),
    ],
)
@pytest.mark.parametrize("folder", ["", "unpacked/"])
def test_a_master_in_any_spelling(location, member, folder, tmp_path):
    files = {"manifest.xml": manifest(("b.xml", "sbml"), (location, "sbml*")), "b.xml": sbml(99), member: sbml(3)}
    assert rate(archive(tmp_path, {folder + name: text for name, text in files.items()})) == 3


@pytest.mark.parametrize("kind", ["sbml*", "sed-ml*", "sbml"])
def test_a_missing_master_is_refused(kind, tmp_path):
    with pytest.raises(ModelError, match=r"names gone\.xml, which the archive does not hold.*b\.xml"):
        load(archive(tmp_path, {"manifest.xml": manifest(("b.xml", "sbml"), ("gone.xml", kind)), "b.xml": sbml(99)}))


def test_a_master_in_another_format_is_noted(tmp_path):
    files = {"manifest.xml": manifest(("m.cps", "copasi*"), ("m.xml", "sbml")), "m.cps": "<COPASI/>", "m.xml": sbml(3)}
    assert (
        "The archive's master, m.cps, is not SBML or SED-ML, so m.xml was read." in load(archive(tmp_path, files)).notes
    )


def declared(package, required="true"):
    return f'xmlns:p="{L3}/{package}/version1" p:required="{required}"'


@pytest.mark.parametrize("package", ["arrays", "multi", "qual", "spatial", "dyn", "future"])
def test_a_package_that_is_only_declared(package, tmp_path):
    assert load(sbml(3, declared(package))).notes == load(sbml(3)).notes
    assert rate(sbml(3, declared(package), "<annotation><p:remark/></annotation><p:listOfThings/>")) == 3
    files = {"m.xml": whole("part.xml", declared(package)), "part.xml": sbml(3, declared(package))}
    assert rate(write(tmp_path, files)) == 3


@pytest.mark.parametrize("package", ["arrays", "qual", "future"])
def test_a_required_package_that_is_used(package, tmp_path):
    element = sbml(3, declared(package), "<p:listOfThings><p:thing/></p:listOfThings>")
    attribute = sbml(3, declared(package)).replace('id="k"', 'id="k" p:size="2"')
    for source in (element, attribute, write(tmp_path, {"m.xml": whole("part.xml"), "part.xml": element})):
        with pytest.raises(UnsupportedModelError, match=f"package '{package}'"):
            load(source)


def test_the_maths_of_arrays_is_a_use_of_it():
    with pytest.raises(UnsupportedModelError, match="package 'arrays'"):
        load(sbml(3, declared("arrays")).replace("<ci>k</ci>", "<vector><ci>k</ci></vector>"))


@pytest.mark.parametrize("package", ["layout", "render", "fbc", "groups", "future"])
def test_a_package_that_is_not_required(package):
    assert rate(sbml(3, declared(package, "false"), "<p:listOfThings><p:thing/></p:listOfThings>")) == 3


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("β = 1", "'β' (U+03B2 GREEK SMALL LETTER BETA)"),
        ("X → ; 1", "'→' (U+2192"),
        ("k = 2*\u22121", "(U+2212 MINUS SIGN)"),
        ("k = 1\u200b", "(U+200B ZERO WIDTH SPACE)"),
        ("X is “name”", "(U+201C"),
    ],
)
def test_a_stray_character_is_named_with_its_line(line, named):
    with pytest.raises(ModelError, match=f"line 3 has the character.*{re.escape(named)}"):
        load(f"/* β\r\n */ => X; 1 # β\r\n{line}")


def test_any_character_may_be_in_comments_and_quotes():
    text = 'model m # β\nJ: => X; 3; X = 0 // →\n/* β\n→ */ X notes ```β "\n→```\nend\nm is "β # →"'
    assert repr(load(text)).startswith("Model β # →:")
