"""Membership: certificates, tokens and the directory of services."""
