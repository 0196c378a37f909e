"""What the console and the hub's pages share: styles, modules, and the serving of files."""
