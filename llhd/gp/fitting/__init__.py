"""The routes of an ``Emulator``'s fit, and the choice among them."""
