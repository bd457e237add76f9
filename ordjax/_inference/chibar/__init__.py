"""The weights of chi-bar-square distributions."""
