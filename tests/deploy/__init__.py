"""Tests of the deployment files, and of what the page on production tells operators to do."""
