"""Everything that pkn reads and writes."""
