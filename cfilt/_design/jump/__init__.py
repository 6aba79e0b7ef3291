"""One gain for all modes of a jump-Markov system. Equation numbers are Lomakina and Smagin's."""
