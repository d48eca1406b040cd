"""What labels tell of whether they name genes, cells, or neither."""

import re
from collections.abc import Sequence

from ..titles import NAMES_CELLS, NAMES_GENES, is_numbering, is_surely_time, standard_name, words

GENES, CELLS = 1, -1  # the signs of evidence. It is twice as much where it leaves no doubt.

_GENE_ID = re.compile(
    r"(ENS[A-Z]*[GT]\d|FB(gn|tr)\d|WBGene\d|ZDB-GENE|AT[1-5CM]G\d{5}|Y[A-P][LR]\d{3}[WC]|[NX][MR]_\d|LOC\d{5}|ERCC-\d"
    r"|HGNC:|MGI:|XLOC_|MSTRG\.|TRINITY_|PF3D7_|DDB_G|[a-z]{3}-(miR|let)-"
    r"|(?i:gene|feature|symbol|transcript|unigene|contig|isotig|orf_|locus|comp\d+_c)).*"
)
_WELL_KNOWN = words(
    r"act[bg]1?|gapdh|malat1|b2m|eef1a1|hprt1?|ppia|tubb\d?|rp[ls]\d+[a-z]?|mt-\w+|\d{7}[a-z]\d\drik|(?-i:g\d+)"
)
_CELL_ID = re.compile(r"(?i:cell|barcode|sample).*|.*[ACGT]{10}.*|([SED]R[RXS]|GSM)\d.*|.*\.(bam|sam|cram)")
_IN_A_PLATE = re.compile(
    r"(?i:embryo|neuron|oocyte|plate|well|donor|patient|lib|library|run)[\d_ -].*|.+_[A-P]\d\d?(_.*)?"
)
_OF_A_SERIES = re.compile(r".*[_ ].*|.*-.*-.*|[a-z]{5,}\d+")
_LIKE_A_SYMBOL = re.compile(r"[A-Z][A-Za-z]+[A-Za-z\d.-]*")

ABOUT_GENES = words(
    r"(gene|transcript|feature|tx|exon|eff(ective)?|union)?~?(length|len|width|size|start|end|stop|strand|(bio)?types?)"
    r"(~?\(?(bp|kb|nt|pos(ition)?)\)?)?|chr(om(osome)?)?(~?name)?|seqnames?|tss|pos(ition)?|description|genome"
    r"|(percent(age)?~)?(gene~)?gc(~?content)?|n~cells.*|mean~counts|total~.*|log1p~.*|pct~.*|dispersions.*"
    r"|highly~variable.*|basemean|half~?life|tax~?id"
)
ABOUT_CELLS = words(
    r"(condition|treatment|genotype|batch|(?-i:rep)|replica(te)?|plate|well|lane|fov|donor|group|phase|dose|time~?point)"
    r"|(seurat~)?clusters?|leiden.*|louvain.*|.*snn~res.*|orig~ident|cell~(type|size|area|volume|cycle|line|class).*"
    r"|n~(genes|counts|umis?)(~.*)?|n(count|feature)~.*|n(umi|gene)s?|(total|log1p|pct|percent)~.*|size~?factors?"
    r"|lib(rary)?~?size|depth|area|volume|(center|centroid)~[xyz]|[xyz]~centroid|(umap|tsne|pc)_\d+|.*~score"
    r"|__\w+|N_(unmapped|multimapping|noFeature|ambiguous)"  # the reads that HTSeq and STAR gave to no gene
)


def describes_cells(label: str) -> bool:
    return (
        bool(ABOUT_CELLS.fullmatch(label))
        or standard_name(label) == "time"
        or (is_surely_time(label) and label.lower() not in ("hpf", "dpf"))
    )


def is_a_gene(label: str) -> bool:
    return bool(_GENE_ID.fullmatch(label) or _WELL_KNOWN.fullmatch(label))


def is_a_cell(label: str) -> bool:
    return bool(_CELL_ID.fullmatch(label))


def form_of(label: str) -> str:
    """What the names of a series have in common."""
    return re.sub(r"\d+", "0", re.sub(r"[ACGT]{8,}", "ACGT", label))


def begins_with_a_corner(titles: Sequence[str]) -> bool:
    """As `Gene.Num` does, unless the others are named alike, as `gene_low` and `gene_high`."""
    word = re.fullmatch(r"(gene|feature|symbol|transcript)[\W_]+[a-z].*\D", titles[0].lower())
    return bool(word and not any(title.lower().startswith(word[1]) for title in titles[1:]))


def of_titles(titles: Sequence[str]) -> int:
    """What the titles above the columns of labels say of the rows. The first that says anything counts."""
    for title in titles:
        if NAMES_GENES.fullmatch(title) or re.match(r"(?i)(gene|feature|symbol|transcript)(?!.*\d$)", title):
            return 2 * GENES
        if NAMES_CELLS.fullmatch(title) or re.match(r"(?i)(cell|barcode|sample)(?!.*\d$)", title):
            return 2 * CELLS
    return 2 * CELLS * any(map(describes_cells, titles))


def of_labels(labels: Sequence[str]) -> int:
    if 2 * sum(map(is_a_cell, labels)) > len(labels):
        return 2 * CELLS
    if 2 * sum(bool(_GENE_ID.fullmatch(label)) for label in labels) > len(labels):
        return 2 * GENES
    if labels and all(map(_IN_A_PLATE.fullmatch, labels)):
        return CELLS
    return GENES * any(map(_WELL_KNOWN.fullmatch, labels))


def of_both(down: Sequence[str], across: Sequence[str]) -> int:
    """That the rows are genes, from all that the two sets of labels show."""
    are_symbols = 2 * sum(bool(_LIKE_A_SYMBOL.fullmatch(label)) for label in across) > len(across)
    is_varied = len({label[:2] for label in across}) > 1 and len(set(map(form_of, across))) > 0.75 * min(len(across), 4)
    rows = of_labels(down) or CELLS * (_are_numbered(down) or (_are_a_series(down) and are_symbols and is_varied))
    return rows - (of_labels(across) or CELLS * (_are_numbered(across) or _are_a_series(across)))


def _are_numbered(labels: Sequence[str]) -> bool:
    return list(labels[:2]) == ["0", "1"] or (len(labels) > 2 and is_numbering(labels))


def _are_a_series(labels: Sequence[str]) -> bool:
    """As `HeLa_mock_1` and so on. Ids and families of genes share a prefix too, but have long numbers or no words."""
    if len(labels) < 2 or len({label[:6] for label in labels}) > 1:
        return False
    return all(map(_OF_A_SERIES.fullmatch, labels)) and not all(re.search(r"\d{4}\D*(\.\d+)?$", own) for own in labels)
