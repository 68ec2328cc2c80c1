"""Estimators: functions from data matrices to a small result."""
