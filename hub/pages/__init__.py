"""The hub's web pages: plain modules, with no build step."""
