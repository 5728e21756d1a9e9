"""pandapower's JSON, read as plain data. Nothing that it names is imported or called."""
