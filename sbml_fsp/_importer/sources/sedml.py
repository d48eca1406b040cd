"""From SED-ML to the one model that it simulates, with its changes made, and to its time course."""

import math
import re
from dataclasses import dataclass
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from ..._errors import ModelError
from ..nesting import check_xml
from ..report import Report, listed
from .editable_sbml import CannotApply
from .files import File
from .initial_state import SizeOf
from .recognition import BIOMODELS_ID, as_xml
from .sedml_changes import ChangedModel, Context
from .submodels import DEEPEST_CHAIN

_SEDML = re.compile(r"(?:\s|<\?[^>]*>|<!--(?>.*?-->))*+<(\w+:)?sedML\s", re.DOTALL)
_BIOMODELS_SOURCE = re.compile(rf"(?:urn:miriam:|https?://identifiers\.org/)biomodels\.db[:/]({BIOMODELS_ID})")
_WAY_OUT = "Load the SBML file itself, unpacked if it is in an archive, and give the values as `parameters` or --set."


@dataclass(frozen=True)
class TimeCourse:
    initial_time: float
    output_start: float
    end: float
    points: int


def follow_sedml(file: File, size_of: SizeOf, report: Report) -> tuple[File, TimeCourse | None]:
    """The SBML that a file stands for. Anything but SED-ML stands for itself."""
    if not _SEDML.match(file.text):
        return file, None
    text = re.sub(r"\A<\?xml\s[^>]*>", "", file.text)
    check_xml(text, file.name, root="sedML")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise ModelError(f"{file.name} is not well-formed XML: {error}.") from None
    if repeated := [_subject(change) for change in root.iterfind("{*}listOfTasks//{*}setValue")]:
        report.warn(
            f"{file.name} scans {listed(repeated)} in a repeated task. The model is read as it is before that scan. "
            "Use `sweep` to repeat it."
        )
    context = Context(size_of, not any(course and course.initial_time for course in _used_courses(root).values()))
    return _Models(file, root, context, report).simulated(), _time_course(root, report)


class _Models:
    """The <model>s of a SED-ML document. Each is a file or another <model>, with changes."""

    def __init__(self, file: File, root: Element, context: Context, report: Report) -> None:
        self._file, self._root, self._context, self._report = file, root, context, report
        self._models = {model.get("id", ""): model for model in root.iterfind("{*}listOfModels/{*}model")}
        self._built: dict[str, tuple[File, list[str]]] = {}
        self._building: list[str] = []

    def simulated(self) -> File:
        ids = _referenced(self._root, "modelReference")
        ids = ids or [name for name in self._models if name not in map(self._base, self._models)] or [*self._models]
        if not ids:
            raise ModelError(f"{self._file.name} is SED-ML that names no model. Load the SBML file itself.")
        if len({self._build(name)[0].text for name in ids}) > 1:
            raise ModelError(f"{self._file.name} simulates several different models: {listed(ids)}. {_WAY_OUT}")
        sbml, changes = self._build(ids[0])
        self._report.note(f"It is the model '{ids[0]}' of the SED-ML, read from {sbml.name}.")
        for change in changes:
            self._report.note(f"The SED-ML sets {change}.")
        return sbml

    def _base(self, name: str) -> str | None:
        """The <model> that another one starts from."""
        source = self._models[name].get("source", "").removeprefix("#")
        return source if source in self._models and source != name else None

    def _build(self, name: str) -> tuple[File, list[str]]:
        """A model, and its changes in words."""
        if name not in self._models:
            raise ModelError(f"{self._file.name} refers to a model '{name}' that it does not define. {_WAY_OUT}")
        if name in self._building or len(self._building) > DEEPEST_CHAIN:
            raise ModelError(f"In {self._file.name}, the model '{name}' is made from itself. {_WAY_OUT}")
        if name not in self._built:
            self._building.append(name)
            base = self._base(name)
            self._built[name] = self._change(name, *(self._build(base) if base else (self._read(name), [])))
            self._building.pop()
        return self._built[name]

    def _read(self, name: str) -> File:
        source, language = self._models[name].get("source", ""), self._models[name].get("language", "sbml")
        if not re.search("sbml|antimony|:xml$", language.lower()):
            raise ModelError(f"The model '{name}' of {self._file.name} is in {language}. Convert it to SBML.")
        if biomodel := _BIOMODELS_SOURCE.fullmatch(source):
            from .biomodels import download

            return as_xml(download(biomodel[1]), self._report)
        found = self._file.find(source) or self._file.find(f"{source}.xml")  # phraSED-ML leaves the suffix out
        if found is None:
            raise ModelError(
                f"{self._file.name} takes the model '{name}' from {source}, which was not found. Put that file "
                "beside the SED-ML, or in the same archive, and name it by a relative path."
            )
        return as_xml(found, self._report)

    def _change(self, name: str, file: File, done: list[str]) -> tuple[File, list[str]]:
        check_xml(re.sub(r"\A<\?xml\s[^>]*>", "", file.text), file.name)
        model, done = ChangedModel(file, self._context), list(done)

        def model_of(variable: Element) -> ChangedModel:
            other = variable.get("modelReference", name).removeprefix("#")
            return model if other == name else ChangedModel(self._build(other)[0], self._context)

        for change in self._models[name].iterfind("{*}listOfChanges/*"):
            kind, target = change.tag.rpartition("}")[2], _subject(change)
            try:
                if kind not in ("notes", "annotation"):
                    done.append(model.apply(change, model_of))
            except CannotApply as cause:
                raise ModelError(
                    f"The {kind} of {target} in {self._file.name} cannot be applied: {cause}. {_WAY_OUT}"
                ) from None
        return model.file, done


def _referenced(root: Element, attribute: str) -> list[str]:
    """The ids that the tasks name in an attribute."""
    ids = (task.get(attribute) for task in root.iterfind("{*}listOfTasks/*"))
    return list(dict.fromkeys(filter(None, ids)))


def _subject(change: Element) -> str:
    return change.get("target") or change.get("symbol", "nothing")


def _used_courses(root: Element) -> dict[str, TimeCourse | None]:
    used = _referenced(root, "simulationReference")
    simulations = root.iterfind("{*}listOfSimulations/{*}uniformTimeCourse")
    return {s.get("id", ""): _read_times(s) for s in simulations if not used or s.get("id") in used}


def _time_course(root: Element, report: Report) -> TimeCourse | None:
    """The model is usable without one, so a doubtful time course is only noted."""
    courses = _used_courses(root)
    if len(set(courses.values())) > 1:
        report.note(f"The SED-ML has several time courses, {listed(courses)}, so none is used.")
        return None
    course = next(iter(courses.values()), None)
    if course:
        report.note(
            f"The SED-ML's time course starts at t = {course.initial_time:g} and has {course.points} output times "
            f"from {course.output_start:g} to {course.end:g}. The command line defaults to it."
        )
    elif courses:
        report.note(f"The SED-ML's time course {listed(courses)} has times that are missing or out of order.")
    return course


def _read_times(simulation: Element) -> TimeCourse | None:
    try:
        initial, start, end = (
            float(simulation.attrib[f"{key}Time"]) for key in ("initial", "outputStart", "outputEnd")
        )
        # The older name says points, but it too counts the intervals between them.
        steps = int(simulation.get("numberOfSteps") or simulation.attrib["numberOfPoints"])
    except (KeyError, ValueError):
        return None
    if not (-math.inf < initial <= start <= end < math.inf and initial < end and steps >= 0):
        return None
    return TimeCourse(initial, start, end, steps + 1 if start < end else 1)
