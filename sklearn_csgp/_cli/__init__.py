"""The command `csgp`.

`main` parses its arguments, and `fit`, `predict`, `report` and `suggest` are the subcommands. A
table is read by `reading`, which finds its `layout`, and its cells are converted by `columns`.
"""
