"""Tables of genes whose layout has to be read from their labels."""

import io

import numpy as np
import pandas as pd
import pytest

from sbml_fsp._tables.genes.table import read_genes


def contents(table):
    return {gene: table.counts.column(i).tolist() for i, gene in enumerate(table.genes)}


@pytest.mark.parametrize(
    ("content", "layout"),
    [
        ("gene,a,b,c\nSept2,1,2,3\nNaN,4,,6\n", None),
        (",plate1_A1,plate1_A2,plate1_A3\nSept2,1,2,3\nNaN,4,,6\n", None),
        ("plate1_A1\tplate1_A2\tplate1_A3\nSept2\t1\t2\t3\nNaN\t4\tNA\t6\n", None),
        (",Sept2,NaN\nAAACCTGAGA-1,1,4\nAAACCTGAGC-1,2,\nAAACCTGAGG-1,3,6\n", None),
        (",Sept2,NaN\nplate1_A1,1,4\nplate1_A2,2,\nplate1_A3,3,6\n", None),
        (",Sept2,NaN\n0,1,4\n1,2,\n2,3,6\n", None),
        ("Sept2,NaN\n1,4\n2,\n3,6\n", None),
        (",a,b,c\nSept2,1,2,3\nNaN,4,,6\n", "genes_in_rows"),
        ("gene,1,2,3\nSept2,1,2,3\nNaN,4,,6\n", None),
        (",gene,a,b,c\n0,Sept2,1,2,3\n1,NaN,4,,6\n", None),
        ("Chr,Symbol,Entrez ID,a,b,c,about\n1,Sept2,18000,1,2,3,a septin\nX,NaN,7,4,,6,\n", None),
        ("gene,a,b,c,Total\nSept2,1,2,3,6\nNaN,4,,6,10\nTotal,5,2,9,16\n", None),
        ("gene,a,b,c\ncluster,T,B,T\nSept2,1,2,3\nNaN,4,,6\n__no_feature,9,9,9\nN_unmapped,8,8,8\n", None),
        (",orig.ident,nCount_RNA,percent.mt,Sept2,NaN\na,x,5,0.1,1,4\nb,x,2,0.2,2,\nc,y,9,0.3,3,6\n", None),
        ("cell_id,Sept2,NaN\n17,1,4\n4,2,\n9,3,6\nMean,2,5\nMax,3,6\n", None),
        ("#1.2\n2\t3\nName\tDescription\tGSM1\tGSM2\tGSM3\nSept2\tna\t1\t2\t3\nNaN\tnone\t4\t\t6\n", None),
        (
            '# Program:featureCounts; Command:"featureCounts" "-a"\nGeneid\tChr\tStart\tEnd\tStrand\tLength\ta\tb\tc\n'
            "Sept2\t1;1\t5;90\t70;200\t+;+\t175\t1\t2\t3\nNaN\t2\t5\t90\t-\t85\t4\t\t6\n",
            None,
        ),
    ],
)
def test_genes_as_rows_or_as_columns(saved, content, layout):
    np.testing.assert_equal(
        contents(read_genes(saved(content), layout=layout)), {"Sept2": [1, 2, 3], "NaN": [4, np.nan, 6]}
    )


@pytest.mark.parametrize(
    ("content", "layout", "genes"),
    [
        (",SRR101,SRR102\nFBgn0000003,0,1\nFBgn0000008,2,0\n", None, ["FBgn0000003", "FBgn0000008"]),
        (",wt,ko\nWBGene00000001,0,1\nWBGene00000002,2,0\n", None, ["WBGene00000001", "WBGene00000002"]),
        (",AT1G01010,AT1G01020\nwt,0,2\nko,1,0\n", None, ["AT1G01010", "AT1G01020"]),
        (",wt,ko\nActb,0,1\nMax,2,0\n", None, ["Actb", "Max"]),
        ("EntrezID,c1,c2\n12,0,1\n13,2,0\n", None, ["12", "13"]),
        ("ID,c1,c2\n12,0,1\n13,2,0\n", "genes_in_rows", ["12", "13"]),
        ("kegg,c1,c2\n12,0,1\n13,2,0\n", "genes_in_rows", ["12", "13"]),
        ("Gene.Num,a,b\n12,0,1\n13,2,0\n", None, ["12", "13"]),
        (",A,B\nplate1_A1,0,2\nplate1_A2,1,0\n", None, ["A", "B"]),
        ("Rep,hpf\n0,2\n1,0\n", None, ["Rep", "hpf"]),
        ("geneA,gene_low\n0,2\n1,0\n", None, ["geneA", "gene_low"]),
        ("Bid,Id1\n0,2\n1,0\n", None, ["Bid", "Id1"]),
    ],
)
def test_what_the_labels_show(saved, content, layout, genes):
    assert contents(read_genes(saved(content), layout=layout)) == dict(zip(genes, [[0, 1], [2, 0]], strict=True))


@pytest.mark.parametrize(
    ("content", "layout", "message"),
    [
        (",a,b\nx,1,2\ny,3,4\n", None, "Pass layout="),
        (",wt,ko\nSolyc01g005000,1,2\nSolyc01g005010,3,4\n", None, "Pass layout="),
        (",Ctrl,Drug\nSlc25a1,1,2\nSlc25a3,3,4\n", None, "Pass layout="),
        (",Smp_000020,Smp_000030\nwt,1,2\nko,3,4\n", None, "Pass layout="),
        ("gene,Actb,Myc\nAAACCTGAGA-1,1,2\nAAACCTGAGC-1,3,4\n", None, "Pass layout="),
        ("AAACCTGAGA-1,AAACCTGAGC-1\n1,2\n3,4\n", None, "Pass layout="),
        ("Actb,1,2\nMyc,3,4\n", None, "no header"),
        ("ENSG01,Actb,1,2\nENSG02,Myc,3,4\n", "genes_in_rows", "no header"),
        ("gene,a,b\nActb,1,2\nMyc,3,4\n,4,6\n", None, "line 4 has no name"),
        ("gene,a,b\nActb,1,2\nMyc,3,#REF!\n", None, "line 3, column 'b': '#REF!' is no number"),
        ("gene,c1,c2\nActb,1,lost\n", None, "line 2, column 'c2': 'lost' is no number"),
        ("gene,a,b\nActb,1,2\n\nMyc,0.5,4\n", None, "line 4, column 'a': 0.5 is no count"),
        ("cell,gene,n\na,Actb,1\na,Myc,2\nb,Actb,3\n", None, "a row for each cell and gene.*pivot"),
        ("gene,Length\nActb,1200\n", None, "has no counts"),
    ],
)
def test_genes_are_not_guessed(saved, content, layout, message):
    with pytest.raises(ValueError, match=message):
        read_genes(saved(content), layout=layout)


def test_a_column_that_is_not_named_like_the_cells(saved):
    with pytest.warns(UserWarning, match="'exons' are not named like the cells.*left out"):
        assert contents(read_genes(saved("gene,exons,SRR1,SRR2\nActb,6,1,2\n"))) == {"Actb": [1, 2]}
    with pytest.warns(UserWarning, match="'mock' are not named like the cells.*counted as cells"):
        assert contents(read_genes(saved("gene,mock,drug1,drug2\nActb,6,1,2\n"))) == {"Actb": [6, 1, 2]}


def test_times_in_a_table_of_genes_are_pointed_out(saved):
    with pytest.warns(UserWarning, match="'time' in .* is not used"):
        assert contents(read_genes(saved("time,Actb\n0,1\n5,2\n"))) == {"Actb": [1, 2]}


def test_repeated_genes_are_numbered(saved):
    table = read_genes(saved("gene,a\nMyc,1\nMyc,2\nMyc-1,3\nMyc,4\n"))
    assert contents(table) == {"Myc": [1], "Myc-2": [2], "Myc-1": [3], "Myc-3": [4]}
    assert "made unique: 'Myc-2', 'Myc-3'" in table.understood({"X": table}, None)[1]


@pytest.mark.parametrize("content", ["gene;a;b\ndepth;0,5;0,25\nActb;1;2\n", "cell;Actb;depth\na;1;0,5\nb;2;0,25\n"])
def test_a_row_or_a_column_that_is_asked_for(saved, content):
    table = read_genes(saved(content), columns=["depth"])
    assert (contents(table), table.columns["depth"].tolist()) == ({"Actb": [1, 2]}, [0.5, 0.25])


def test_lines_of_any_length(saved):
    cells = ",".join(f"AAACCTGAGAAACCTG-{i}" for i in range(8000))
    assert contents(read_genes(saved(f",{cells}\nMyc{',3' * 8000}\n"))) == {"Myc": [3] * 8000}


def test_dataframes_have_annotations_too():
    frame = pd.read_csv(io.StringIO("Geneid,Length,c1,c2\nActb,900,1,2\nMyc,700,3,4\nTotal,,4,6\n"))
    for table in (frame, frame.set_axis([4, 7, 9]), frame.set_index("Geneid")):
        assert contents(read_genes(table, layout="genes_in_rows")) == {"Actb": [1, 2], "Myc": [3, 4]}
    cells = pd.DataFrame({"kind": ["T", "B"], "Actb": ["1", "2"], "Myc": pd.array([3, None], "Int64"), "batch": [1, 2]})
    np.testing.assert_equal(contents(read_genes(cells)), {"Actb": [1, 2], "Myc": [3, np.nan]})


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.DataFrame({"gene": ["Actb"], "a": [1]}), "Pass layout="),
        (pd.DataFrame({"gene": ["Sox2"], "a": [1]}).set_index("gene"), "Pass layout="),
        (pd.DataFrame({"AAACCTGAGA-1": [1]}, ["Myc"]), "Pass layout="),
        (pd.DataFrame({"Actb": [1, -2]}, ["a", "b"]), "row b, column 'Actb': -2 is no count"),
        (pd.DataFrame({"Actb": [1, 2, "many"]}), "row 2, column 'Actb': 'many' is no number"),
        (pd.DataFrame({"Actb": []}), "is empty"),
    ],
)
def test_wrong_dataframes(frame, message):
    with pytest.raises(ValueError, match=message):
        read_genes(frame)


def test_a_sparse_dataframe():
    frame = pd.DataFrame({"Actb": [0, 300.0]})
    assert contents(read_genes(frame.astype(pd.SparseDtype(float, 0)))) == {"Actb": [0, 300]}
    with pytest.warns(UserWarning, match="fillna"):
        read_genes(frame.astype(pd.SparseDtype(float)))
