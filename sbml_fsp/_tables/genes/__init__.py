"""Tables of cells by genes, from any source to one sparse form."""
