"""The SBML Level 3 packages that a document declares, and whether it uses them."""

import re
from collections.abc import Iterator
from xml.etree import ElementTree

from ..._errors import ModelError
from ..report import Report

_PACKAGE = r"http://www\.sbml\.org/sbml/level3/version\d+/"
_READABLE = re.compile(rf"{_PACKAGE}((comp|distrib|l3v2extendedmath)/version1|(layout|render|fbc|groups)/.*)")
_UNREADABLE = re.compile(rf"{_PACKAGE}(arrays|multi|qual|spatial|dyn)/")  # whatever `required` says
_MATHML = "http://www.w3.org/1998/Math/MathML"


def check_packages(text: str, name: str, report: Report) -> dict[str, str]:
    """Refuse the packages that would change the model. Returns the prefixes, by URI, of those that go unused."""
    if not (re.search(r":required\s*=", text) or _UNREADABLE.search(text)):
        return {}
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise ModelError(f"{name} is not well-formed XML: {error}.") from None
    prefixes = {uri: prefix for prefix, uri in re.findall(r"""xmlns(?::([\w.-]+))?\s*=\s*["']([^"']+)""", text)}
    used, unused = set(_namespaces_used(root)), {}
    for uri, prefix in prefixes.items():
        required = root.get(f"{{{uri}}}required", "").strip() in ("true", "1")
        if _UNREADABLE.match(uri) or (required and not _READABLE.fullmatch(uri)):
            standard = re.match(rf"{_PACKAGE}(\w+)/", uri)
            package = standard[1] if standard else prefix
            if uri in used or (package == "arrays" and _has_vectors(root)):
                report.unsupported(f"It uses the SBML package '{package}' ({uri}). Export it as core SBML.")
            else:
                unused[uri] = prefix
    return unused


def _namespaces_used(root: ElementTree.Element) -> Iterator[str]:
    waiting = [root]
    while waiting:
        element = waiting.pop()
        tag = element.tag.rpartition("}")[2]
        if tag in ("annotation", "notes") or (tag.startswith("listOf") and not len(element)):
            continue
        attributes = [key for key in element.attrib if not (element is root and key.endswith("}required"))]
        yield from (key[1:].rpartition("}")[0] for key in (element.tag, *attributes))
        waiting += element


def _has_vectors(root: ElementTree.Element) -> bool:
    """The maths of `arrays` is in MathML's namespace, not in its own."""
    return any(root.find(f".//{{{_MATHML}}}{tag}") is not None for tag in ("vector", "selector"))
