"""Reading and writing each format. `registry` chooses among them."""
