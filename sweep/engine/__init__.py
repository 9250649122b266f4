"""Group cases by structure, schedule them on Ray, and survive faults. Nothing here knows any model."""
