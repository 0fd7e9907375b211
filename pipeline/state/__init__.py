"""A station's present state, which the page, the API, the metrics and KrakenSDR's app read."""
