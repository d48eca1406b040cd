"""Tables of measured cells, as people save them."""
