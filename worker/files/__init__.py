"""Uploading, downloading and listing a guest's files."""
