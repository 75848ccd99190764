"""The ways of computing the singular integrals. `table.py` lists them."""
