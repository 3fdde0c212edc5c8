"""The earth and the survey as the user describes them."""
