"""Find the mode of the parameters' posterior, and sample it.

`target` presents a model as a log likelihood of one vector x, which is all that the search in
`mode` and the samplers (`multiple_try`, `hamiltonian`, `metropolis`) need to know of it.
"""
