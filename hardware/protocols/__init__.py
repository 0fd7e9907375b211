"""Other systems' byte layouts, which their live streams and their files share."""
