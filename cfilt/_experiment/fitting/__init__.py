"""Fitting by maximum likelihood: the objective, the search, and the error bars."""
