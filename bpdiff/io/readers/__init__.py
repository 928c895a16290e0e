"""Readers of outside formats. Other conventions end here."""
