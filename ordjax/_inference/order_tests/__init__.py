"""Tests of an order: a file for each kind of fit, and for each other method."""
