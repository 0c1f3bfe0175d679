"""Compiling and NUTS. All that touches another library's internals is here."""
