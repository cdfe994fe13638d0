"""Where the local solves start: multistart gradient descent, in rounds."""
