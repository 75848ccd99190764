"""The one kind of operator, its algebra, and what it offers by default. Schemes build on it."""

from .abstract import AbstractOperator

__all__ = ["AbstractOperator"]
