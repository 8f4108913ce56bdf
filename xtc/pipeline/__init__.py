"""A call from its input to its output. `run.py` tells the story, with a module for each stage."""
