"""Maxwell's equations on a mesh: the pencil, the sensors' currents, and readings in SI units."""
