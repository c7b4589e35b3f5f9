"""llhd's own files: atomic writes, versioned archives and plans."""
