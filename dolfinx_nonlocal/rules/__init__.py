"""The rules for the outer integral, one class each. `choice.py` chooses among them."""
