"""Choosing atoms and their weights, under signs and equalities."""
