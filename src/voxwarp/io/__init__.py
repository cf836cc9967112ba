"""Files: images, transforms, text, pictures, and writing that is all or nothing."""
