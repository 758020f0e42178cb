"""Carries out a plan: loops, lanes, threads and devices."""
