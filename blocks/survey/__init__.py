"""The mathematics of the survey's blocks: the channel chooser, the ghost finder and the merger."""
