"""What a user describes: the system, its sensors and their samples."""
