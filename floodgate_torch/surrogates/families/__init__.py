"""One file for each family of surrogates. `options/families.py` lists them."""
