"""From a frame to subjects, rows and design columns. The only place that sorts or drops rows.

design                       `Design`, which joins all the rest
frames, table, columns       any library's frame; its columns as numbers or labels; expressions on chosen rows
needs, conditions, selection the columns that each part reads; `subset`; the rows that are used
response, censoring          the left side of a formula
variables, bases, contrasts  one variable of a linear formula
matrix, aliasing             a formula's columns, and those that earlier ones span
nesting, dummy_group         whether groups nest or cross
grouping, crossing, relation the groups of sorted rows, and the places of their effects
rows, visits                 the rows in the kernels' order; the factors that a correlation runs over
doses                        the dose rows of a compartment curve
events, history              NONMEM's columns, and the rows that a solver reads; `history_checks` has what it needs
new_data                     other data, read as the fitted data were
doubts                       the warnings, from `lookalikes` and the files whose names end in `_doubts`
"""
