"""Reading a table from a text file, a spreadsheet or a statistical package's file."""
