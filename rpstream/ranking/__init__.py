"""One detector's triggers: their table, the features in it, and their rank."""
