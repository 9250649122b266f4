"""An interior-point solver that works on eight programs at once, one in each vector lane."""
