"""Rewrites a program that has kinks as a smooth one, and maps its solutions back.

`graph` and `sites` find the kinks, `kinds` says how each is written as the largest of some smooth
pieces, and `lifting` makes the smooth program. `sight` looks at the kinks around a point, and
`course` decides from that which program to solve next. Nothing here knows how one is solved.
"""
