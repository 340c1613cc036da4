"""Errors, intervals and bands around the best fit."""
