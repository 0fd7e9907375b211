"""From the settings, and the files that they name, to the description of a stream."""
