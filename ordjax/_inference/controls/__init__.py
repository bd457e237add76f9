"""Tests of treated groups against a control."""
