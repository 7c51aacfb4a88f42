"""Scripted bad networks, and the testbeds that they run on."""
