"""Functions as jaxprs, and what is done with those."""
