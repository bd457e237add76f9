"""The sets of vectors that the priors live on, and the bijections from free coordinates onto them."""
