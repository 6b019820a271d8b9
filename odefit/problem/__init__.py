"""A model bound to its data: the unknowns, the timeline and the rows of the objective."""
