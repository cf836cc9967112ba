"""Smoothness: estimators, the blur schedule, detrending and masks."""
