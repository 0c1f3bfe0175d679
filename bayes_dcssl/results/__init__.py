"""What every fit can do, whichever method made it, and the file that it is saved in."""
