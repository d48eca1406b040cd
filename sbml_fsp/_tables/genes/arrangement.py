"""Which rows and columns of a labelled table are genes, which are cells, and which are neither."""

from collections.abc import Callable, Collection, Sequence
from typing import Literal, NamedTuple

from ..._errors import warn
from ..titles import NAMES_CELLS, NAMES_GENES, is_key, is_numbering, is_perhaps_time, is_unnamed, listed, summaries
from . import evidence

GeneLayout = Literal["genes_in_rows", "genes_in_columns"] | None


class Outline(NamedTuple):
    name: str
    titles: list[str]
    are_text: Sequence[bool]  # for each column
    texts: Callable[[int], list[str]]  # of a column
    row_labels: list[str]  # used unless they are a numbering and a column has better ones
    is_a_frame: bool  # which has the genes as columns by convention
    corner: str = ""  # the title of the row labels


class Arrangement(NamedTuple):
    has_genes_in_rows: bool
    rows: list[int]  # those with counts
    columns: list[int]
    labels: list[str]  # of all rows
    notes: list[str]


def label_columns(outline: Outline, uncounted: Collection[str]) -> list[int]:
    """The best for naming the rows comes first."""
    titles = outline.titles
    forms = {evidence.form_of(title) for title, is_text in zip(titles, outline.are_text, strict=True) if not is_text}
    is_a_corner = not outline.is_a_frame and evidence.begins_with_a_corner(titles)

    def holds_labels(i: int) -> bool:
        if is_key(titles[i]) or (i == 0 and (is_unnamed(titles[0]) or is_a_corner)):
            return True
        return outline.are_text[i] and (i == 0 or evidence.form_of(titles[i]) not in forms)

    def rank(i: int) -> tuple[bool, bool]:
        is_named = is_key(titles[i])
        return not is_named and is_numbering(outline.texts(i)), not (is_named or is_unnamed(titles[i]))

    return sorted((i for i, title in enumerate(titles) if title not in uncounted and holds_labels(i)), key=rank)


def arrange(
    outline: Outline, layout: GeneLayout, uncounted: Collection[str], text_rows: Sequence[int] = ()
) -> Arrangement:
    """A row or a column may be `uncounted`, whatever its name."""
    titles, labelled = outline.titles, label_columns(outline, uncounted)
    columns = sorted(set(range(len(titles))) - set(labelled))
    if layout == "genes_in_rows" and not labelled and is_numbering(outline.row_labels):
        labelled = [i for i in _unlike_the_cells(titles, columns) if i == 0]  # ids under a title that is not known
    is_named = bool(labelled) and is_numbering(outline.row_labels) and any(outline.texts(labelled[0]))
    labels = outline.texts(labelled[0]) if is_named else outline.row_labels
    _refuse_a_list_of_counts(outline, labelled, columns)
    in_rows = layout == "genes_in_rows" if layout else _has_genes_in_rows(outline, labelled, labels, columns)
    rows = _counted(labels, sorted(set(range(len(labels))) - set(text_rows)), in_rows, uncounted)
    columns = _counted(titles, [i for i in columns if i not in labelled], not in_rows, uncounted)
    if in_rows:
        columns = _without_strangers(outline, columns)
    if not (rows and columns):
        raise ValueError(f"{outline.name} has no counts: all of its {'columns' if rows else 'rows'} are annotations.")
    notes = [f"The genes are its {'rows' if in_rows else 'columns'}."]
    notes += [f"The column {titles[i]!r} names the rows." for i in labelled[:is_named] if titles[i]]
    unused_rows = _others(labels, rows, uncounted)
    unused_columns = _others(titles, columns + labelled[:is_named], uncounted)
    notes += [f"Columns not used: {listed(unused_columns) or 'none'}."]
    notes += [f"Rows not used: {listed(unused_rows)}."] * bool(unused_rows)
    for title in list(filter(is_perhaps_time, unused_rows if in_rows else unused_columns))[:1]:
        warn(f"{title!r} in {outline.name} is not used, and all cells are taken to be of one time.", UserWarning)
    return Arrangement(in_rows, rows, columns, labels, notes)


def _others(labels: list[str], used: list[int], uncounted: Collection[str]) -> list[str]:
    return [labels[i] for i in sorted(set(range(len(labels))) - set(used)) if labels[i] not in uncounted]


def _counted(labels: list[str], places: list[int], are_genes: bool, uncounted: Collection[str]) -> list[int]:
    """Among the genes there may be what describes the cells, and the other way round."""
    is_annotation = evidence.describes_cells if are_genes else evidence.ABOUT_GENES.fullmatch
    places = [i for i in places if not (is_annotation(labels[i]) or (are_genes and labels[i] in uncounted))]
    sums = set(summaries([labels[i] for i in places]))
    return [i for n, i in enumerate(places) if n not in sums] or places


def _has_genes_in_rows(outline: Outline, labelled: list[int], labels: list[str], columns: list[int]) -> bool:
    across = [outline.titles[i] for i in _counted(outline.titles, columns, False, ())]
    across = [title for title in across if not evidence.describes_cells(title)]
    by_titles = evidence.of_titles([outline.corner, *(outline.titles[i] for i in labelled)])
    by_names = evidence.of_labels(labels) - evidence.of_labels(across)
    if outline.is_a_frame or not labelled:
        if by_titles <= 0 and (by_names < 2 or evidence.of_labels(across) > 0):
            return False
    elif by_titles * by_names >= 0 and (verdict := by_titles or evidence.of_both(labels, across)):
        return verdict > 0
    raise ValueError(
        f"It cannot be told whether the rows of {outline.name} ({listed(labels[:2])}, ...) or its columns "
        f"({listed(across[:2])}, ...) are the genes. Pass layout='genes_in_rows' or 'genes_in_columns'."
    )


def _unlike_the_cells(titles: list[str], columns: list[int]) -> list[int]:
    """The columns at either end whose titles have no number, while those of the cells between them have."""
    forms = {i: evidence.form_of(titles[i]) for i in columns}
    series = [i for i in columns if forms[i] != titles[i] or evidence.is_a_cell(titles[i])]
    is_one = len({forms[i] for i in series}) == 1 or all(evidence.is_a_cell(titles[i]) for i in series)
    if len(series) < 2 or not (is_one or len(series) > 0.9 * len(columns)):
        return []
    return [i for i in columns if not series[0] <= i <= series[-1]]


def _without_strangers(outline: Outline, columns: list[int]) -> list[int]:
    if not (strangers := _unlike_the_cells(outline.titles, columns)):
        return columns
    rest = sorted(set(columns) - set(strangers))
    is_sure = all(evidence.is_a_cell(outline.titles[i]) for i in rest)
    outcome = "left out. Rename those that are cells" if is_sure else "counted as cells. Remove those that are none"
    warn(
        f"In {outline.name}, the columns {listed(outline.titles[i] for i in strangers)} are not named like the cells "
        f"({outline.titles[rest[0]]!r}, ...). They are {outcome}.",
        UserWarning,
    )
    return rest if is_sure else columns


def _refuse_a_list_of_counts(outline: Outline, labelled: list[int], columns: list[int]) -> None:
    keys = [next((i for i in labelled if own.fullmatch(outline.titles[i])), None) for own in (NAMES_CELLS, NAMES_GENES)]
    repeat = [i for i in keys if i is not None and len(set(outline.texts(i))) < len(outline.row_labels)]
    if None not in keys and (len(columns) == 1 or (len(repeat) == 2 and 1 < len(columns) < 4)):
        cell, gene = (outline.titles[i or 0] for i in keys)
        raise ValueError(
            f"{outline.name} has a row for each cell and gene. Give each gene a column, as with "
            f"table.pivot(index={cell!r}, columns={gene!r}, values={outline.titles[columns[-1]]!r}).fillna(0)."
        )
