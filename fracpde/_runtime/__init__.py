"""What all parts need of JAX and of the machine. None of it is mathematics."""
