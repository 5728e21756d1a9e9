"""Solved hours as files for other power flow tools."""
