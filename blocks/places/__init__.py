"""From bearings to places: true north, a moving station's route, and fixes."""
