"""PSS/E power flow (.raw) and dynamics (.dyr) files."""
