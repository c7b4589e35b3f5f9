"""Argument checks, containers and warnings, which every layer may use."""
