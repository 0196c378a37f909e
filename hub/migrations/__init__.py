"""The schema's history. To change a table, add a file to versions/."""
