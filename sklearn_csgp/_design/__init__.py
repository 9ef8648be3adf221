"""The sequential design of experiments, behind the public module `design`.

A `Study` holds a `Setup` (its arguments) and a `History` (its runs). Its `Planner` takes the first
runs from `filling`. For later ones, an `Outlook` scores points by an `Acquisition` function,
`search` maximises that score, and `batch` picks several runs together.
"""
