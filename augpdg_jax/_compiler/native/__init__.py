"""Compiles a function of a tile of lanes to one piece of machine code, which XLA calls on a CPU."""
