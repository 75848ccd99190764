"""The one kind of operator, its algebra, and what it offers by default."""
