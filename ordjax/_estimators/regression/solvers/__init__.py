"""Newton's method within the cones of a regression's terms, and the least squares in each of its steps."""
