"""Tracing, the tape and machine code. Nothing here knows of optimisation."""
