"""The outer rules, which list bonds, and the coefficients that scale them."""
