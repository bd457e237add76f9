"""From a formula and a table to columns of numbers. The only folder that uses Formulaic.

Formulaic reads the formula's text, and names and codes the columns. Each variable is evaluated here, so that
its gaps, its kind and its state are ours to keep.
"""
