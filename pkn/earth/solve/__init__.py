"""Planning a survey, solving its groups on teams of ranks, and estimating the grid's error."""
