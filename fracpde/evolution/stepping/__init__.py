"""The compiled part of a solve: any solver with any controller, over one stretch of time."""
