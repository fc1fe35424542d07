"""Losses as users give them."""
