"""The one reader of the tables that users write: positions, pilots, responses and bearings."""
