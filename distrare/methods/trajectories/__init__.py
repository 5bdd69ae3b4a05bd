"""Drivers that split the paths of a process or a simulator."""
