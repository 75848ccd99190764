"""The compiled part of a solve: any solver with any controller, over one segment of the run."""
