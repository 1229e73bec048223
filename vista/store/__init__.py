"""What a workspace holds, and the format of each part."""
