"""Operators and preconditioners that are diagonal in an eigenbasis of -Δ."""
