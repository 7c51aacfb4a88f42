"""The protocol on a seeded network in virtual time. Internal."""
