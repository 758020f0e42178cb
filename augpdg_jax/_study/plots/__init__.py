"""One file a kind of figure. Matplotlib is imported only when something is drawn."""
