"""The steady state: from a model to its Riccati equation, and the solution of that."""
