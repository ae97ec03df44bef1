"""The operators, their terms, and sums of them."""
