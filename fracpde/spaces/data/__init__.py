"""Bringing users' functions and measurements onto the nodes."""
