"""Reading and writing: tables as people save them, plans, and versioned archives."""
