"""Geolocation: true north, a moving station's route, and emitters' fixes from their azimuths."""
