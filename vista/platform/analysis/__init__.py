"""Comparing models, and reporting on one."""
