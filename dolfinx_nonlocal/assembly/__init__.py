"""The assembler. Data flows through it in this order:

    cells → halo → search → gauss or exact → coefficients → integrate → rows → insertion

`assembler` drives the stages, and `sizing` plans their work.
"""
