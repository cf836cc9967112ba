"""Estimating the transform that brings one image onto another."""
