"""Nodes, weights, interpolation, differentiation matrices and eigenbases."""
