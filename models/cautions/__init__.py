"""Warnings about data that cannot settle some part of the model, found before sampling."""
