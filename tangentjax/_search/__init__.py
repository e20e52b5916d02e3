"""Finds where the mass is: climbs, scans, symmetric copies and tempering."""
