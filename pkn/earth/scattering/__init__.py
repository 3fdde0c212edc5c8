"""What bodies add to the exact response of the layers that they lie in."""
