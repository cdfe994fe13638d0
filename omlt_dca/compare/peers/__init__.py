"""One module for each solver. A peer builds its model, and hands its points to a `Course`."""
