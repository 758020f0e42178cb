"""The KKT system: the ways to evaluate its matrices, and to factorise them."""
