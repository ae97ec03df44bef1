"""The forces, unknowns and heat of a body, which statics and dynamics share."""
