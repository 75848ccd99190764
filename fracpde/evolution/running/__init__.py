"""The part of a solve that runs in Python: outputs, checks, checkpoints and failures."""
