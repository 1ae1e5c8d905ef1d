"""Device files, diaries and heart files. `reader.read_recording` reads any recording."""
