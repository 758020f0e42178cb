"""Rewrites a program that has kinks as a smooth one, and maps its solutions back.

`graph`, `flow` and `sites` find the kinks. `kinds` writes each one as the largest of some smooth
pieces, and `lifting` makes the smooth program. `softening` makes a third program, for a solve that
has lost its way. `sight` looks at the kinks around a point, and `course` reviews a round, and sets
up the next. Nothing here knows how a program is solved.

A *site* is one operation with a kink. It has an *entry* for each number that it computes, and each
entry has one *row* for each of its smooth pieces. To *lift* an entry is to replace it by a new
variable `t`, which its rows constrain.
"""
