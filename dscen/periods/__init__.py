"""Typical periods: the same method, with whole days or weeks as its atoms.

`typical.py` calls the stages in order. A *period* is a run of rows, and its rows are its *steps*.
"""
