"""History records in files: writing them, loading saved dumps, and learning a layout. Nothing here is public."""
