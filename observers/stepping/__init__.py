"""Executing an observer's functions: interpreted, or as C."""
