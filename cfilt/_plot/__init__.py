"""The plots. Only their calls import matplotlib."""
