"""Random draws under a null hypothesis, and their sharing among the problems of a batch."""
