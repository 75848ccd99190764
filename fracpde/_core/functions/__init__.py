"""The one way in for a user's function: a source, an event, `phi`, a symbol, a potential or `u0`.

A function that is called in compiled code becomes a `Traced` or, if JAX cannot trace it, an
`OnHost`. Either has a structure, which alone decides whether to compile, and numbers, which are
passed at run time. A function of the coordinates is evaluated by `pointwise`. Nothing here reads a
clock or keeps a cache.
"""
