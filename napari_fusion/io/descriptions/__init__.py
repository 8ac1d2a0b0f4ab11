"""What each program that writes TIFF files says in them about its images."""
