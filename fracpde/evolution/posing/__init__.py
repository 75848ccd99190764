"""An evolution problem, and what can be found out about its source before it is solved."""
