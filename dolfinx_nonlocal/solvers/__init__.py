"""Linear and nonlinear problems, and the choice of their operator and preconditioner."""
