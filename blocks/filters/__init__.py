"""The filters that cut channels from a band, and the band's spectrum."""
