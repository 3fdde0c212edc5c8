"""Matrix files of other programs."""
