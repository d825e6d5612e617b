"""Cell names for the nuclei of one head, from an atlas."""
