"""The assembler. Data flows through it in this order:

    cells → halo → search → outer rule → coefficients → integrate → rows → insertion

The outer rule is `gauss`, with `locate` and `extension`, or `exact`, with `clip` and
`clip_triangles`. `assembler` drives the stages, and `sizing` plans their work.
"""
