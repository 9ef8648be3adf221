"""Vecchia's approximation: each site is conditioned on a few of the nearest earlier ones.

A "set" is a conditioning set: the neighbours of a site or a new point, and then that point itself.
"""
